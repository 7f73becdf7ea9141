"""Recordings to listen to in the report, beside their alignments over a spectrogram."""

import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import soundfile
import torch

from hmmtorch.data import Span, Utterance, read_audio
from hmmtorch.errors import InputError
from hmmtorch.evaluation import Prediction
from hmmtorch.evaluation.charts import Picture, data_url, new_axes
from hmmtorch.evaluation.pages import Section
from hmmtorch.models import Decoder
from hmmtorch.workflows.scoring import front_end_of
from hmmtorch.workflows.segmenting import in_seconds

_TRIES, _SHOWN, _MOST_BYTES = 10, 4, 2_000_000
_LONGEST, _MARGIN, _WINDOW, _HOP = 10.0, 0.2, 0.02, 0.004  # In seconds.
_RANGE_DB = 55


def _spans(model: Decoder, utterance: Utterance, features: Any, label: str) -> list[Span]:
    """The words of a sentence or the states of a word, in seconds. Empty if no path fits."""
    try:
        (found,) = model.align(features, [label])
    except InputError:  # The model has no states, or does not know the label.
        return []
    tier = (found.words if model.continuous else found.states) if found else []
    (spans,) = in_seconds(front_end_of(model), utterance, [tier])
    return [x._replace(label=x.label.removeprefix(f"{label}_")) for x in spans]


def _picture(
    samples: Any, rate: int, highest: float, tiers: Mapping[str, Sequence[Span]], caption: str
) -> Picture:
    from hmmtorch import plots  # Imported here, so that other commands do not wait for it.

    times = [time for spans in tiers.values() for span in spans for time in span[1:]]
    start = max(0.0, min(times, default=0.0) - _MARGIN)
    end = min(len(samples) / rate, max(times, default=np.inf) + _MARGIN, start + _LONGEST)
    signal = torch.as_tensor(samples[round(start * rate) : round(end * rate)]).float()
    window = torch.hann_window(round(_WINDOW * rate))
    sizes = 2 * len(window), round(_HOP * rate), len(window)
    spectrum = torch.stft(signal.diff(), *sizes, window, pad_mode="constant", return_complex=True)
    highest = min(highest, rate / 2)
    power = spectrum[: round(len(spectrum) * 2 * highest / rate)].abs().square().numpy()
    decibels = 10 * np.log10(power + 1e-30 + power.max() * 10 ** (-_RANGE_DB / 10))
    extent = 0.0, end - start, 0.0, highest / 1000  # From 0, as the player counts.
    panels = np.atleast_1d(new_axes(6.5, 0.5 + 1.3 * len(tiers), len(tiers)))
    for axes, (name, spans) in zip(panels, tiers.items(), strict=True):
        shown = [(label, a - start, min(b, end) - start) for label, a, b in spans if a < end]
        plots.alignment(decibels.T, shown, extent=extent, ax=axes).set(ylabel=f"{name}\nkHz")
    axes.set(xlabel="Time (s)")
    sound, gain = io.BytesIO(), 0.9 / max(1e-9, float(signal.abs().max()))
    soundfile.write(sound, gain * signal.numpy(), rate, "PCM_16", format="WAV")
    return Picture.of(axes, caption)._replace(audio=data_url("audio/wav", sound.getvalue()))


def _example(model: Decoder, utterance: Utterance, row: Prediction) -> Picture | None:
    front_end = front_end_of(model)
    try:
        samples, rate = read_audio(utterance.source)
        features = front_end.extract([samples], rate)
    except InputError:  # The file has changed since it was scored.
        return None
    labels = {"Spoken": row.label, "Recognised": None if row.correct else row.predicted}
    tiers = {name: _spans(model, utterance, features, x) for name, x in labels.items() if x}
    tiers = {name: spans for name, spans in tiers.items() if spans} or {"Spoken": []}
    caption = f"“{row.label}”, recognised as “{row.predicted}”. {utterance.path.name}"
    return _picture(samples, rate, front_end.sample_rate / 2, tiers, caption)


def examples(
    name: str, model: Decoder, utterances: Sequence[Utterance], predictions: Sequence[Prediction]
) -> Iterator[Section]:
    """Yield a section with one recording of each of the commonest errors, or a correct recording
    if there are no errors. Ties go to the shorter label. Precomputed features give nothing."""
    if not front_end_of(model).takes_audio:
        return
    pairs = zip(utterances, predictions, strict=True)
    scored = [(u, x) for u, x in pairs if x.label and x.predicted is not None]
    wrong = {(x.label, x.predicted): (u, x) for u, x in reversed(scored) if not x.correct}
    counts = Counter((x.label, x.predicted) for _, x in scored)
    chosen = [wrong[x] for x in sorted(wrong, key=lambda x: (-counts[x], len(x[0] or "")))]
    pictures: list[Picture] = []
    room = _MOST_BYTES
    for pair in chosen[:_TRIES] or scored[:1]:
        picture = _example(model, *pair)
        if picture and (size := len(picture.url) + len(picture.audio)) <= room:
            pictures.append(picture)
            room -= size
        if len(pictures) == _SHOWN:
            break
    if pictures:
        note = (
            f"The bands are the {'words' if model.continuous else 'states'} of the saved {name} "
            f"model's best path. At most {_LONGEST:g} seconds of a recording are included."
        )
        title = f"Some of {name}'s errors" if wrong else "An alignment"
        yield Section(title, pictures=pictures, note=note)
