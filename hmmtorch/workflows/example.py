"""One recording's states over its spectrogram, for the report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from hmmtorch.data import Span, Utterance, read_audio
from hmmtorch.errors import InputError
from hmmtorch.evaluation.charts import Picture, new_axes
from hmmtorch.evaluation.pages import Section
from hmmtorch.models import Decoder
from hmmtorch.workflows.scoring import front_end_of
from hmmtorch.workflows.segmenting import in_seconds

_TRIES = 10
_LONGEST, _MARGIN, _WINDOW, _HOP = 2.0, 0.12, 0.02, 0.004  # In seconds.
_RANGE_DB = 55


def _picture(samples: Any, rate: int, highest: float, states: Sequence[Span]) -> Picture:
    from hmmtorch import plots  # Imported here, so that other commands do not wait for it.

    start = max(0.0, states[0].start - _MARGIN)
    end = min(len(samples) / rate, states[-1].end + _MARGIN, start + _LONGEST)
    signal = torch.as_tensor(samples[round(start * rate) : round(end * rate)]).float()
    window = torch.hann_window(round(_WINDOW * rate))
    sizes = 2 * len(window), round(_HOP * rate), len(window)
    spectrum = torch.stft(signal.diff(), *sizes, window, pad_mode="constant", return_complex=True)
    highest = min(highest, rate / 2)
    power = spectrum[: round(len(spectrum) * 2 * highest / rate)].abs().square().numpy()
    decibels = 10 * np.log10(power + 1e-30 + power.max() * 10 ** (-_RANGE_DB / 10))
    shown = [(label, a, min(b, end)) for label, a, b in states if a < end]
    extent = start, end, 0.0, highest / 1000
    axes = plots.alignment(decibels.T, shown, extent=extent, ax=new_axes(11, 3.2))
    axes.set(xlabel="Time (s)", ylabel="Frequency (kHz)")
    return Picture.of(axes, "The states over a spectrogram")


def example_alignment(
    name: str, model: Decoder, utterances: Sequence[Utterance]
) -> Iterator[Section]:
    """Plot the first recording that can be aligned, if the model has states and takes audio."""
    front_end = front_end_of(model)
    if not front_end.takes_audio:
        return
    for utterance in utterances[:_TRIES]:
        try:
            samples, rate = read_audio(utterance.source)
            (found,) = model.align(front_end.extract([samples], rate), [utterance.label])
        except InputError:  # No states, or a bad file or label that scoring has already reported.
            continue
        if found and found.states:
            (states,) = in_seconds(front_end_of(model), utterance, [found.states])
            states = [x._replace(label=x.label.removeprefix(f"{utterance.label}_")) for x in states]
            picture = _picture(samples, rate, front_end.sample_rate / 2, states)
            note = f"{name}'s states for {utterance.name or utterance.path}: {utterance.label}"
            yield Section("An alignment", pictures=[picture], note=note)
            return
