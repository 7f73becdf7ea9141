"""A front end over a pretrained speech encoder."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import layer_norm, pad
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.batching.batches import length_mask, plan_batches
from hmmtorch.component import Component
from hmmtorch.errors import InputError, check_count
from hmmtorch.features import encoders
from hmmtorch.features.deltas import Deltas
from hmmtorch.features.framing import to_samples
from hmmtorch.features.front_end import FrontEnd, resample
from hmmtorch.features.mfcc import MFCC
from hmmtorch.features.pitch import Pitch
from hmmtorch.features.reduction import Reduction

# Seconds of silence before and after a recording. Encoders do badly on a word with none.
_SILENCE = 0.2, 0.5
_WINDOW_FRAMES = 800  # Long audio is encoded in windows. An eighth at each end is just context.
_BATCH_FRAMES = {"cpu": 2048}
_GPU_BATCH_FRAMES = 1 << 15
_STEP = 0.01  # A tuned weight's change per unit of its parameter, so that network_lr suits it.
_SEGMENTS = 9  # LDA's classes per word, each an equal part of its length.
_FITTED_FRAMES = 100_000


class PretrainedFrontEnd(FrontEnd):
    """A ``FrontEnd`` that appends a pretrained speech encoder's frames, reduced by LDA or PCA.

    The encoder's frames are interpolated to the times of the ``analysis``. The class needs the
    ``pretrained`` extra. ``workflows.train`` and the commands call :meth:`fit`.

    Args:
        encoder: A Whisper, wav2vec 2.0 or HuBERT model: its name on the Hugging Face hub, or its
            folder. Weights are read from safetensors or a PyTorch file. None of its code is run.
        revision: The hub's branch, tag or commit. The attribute holds the commit or, for a folder,
            a digest of its files. A checkpoint loads only with the same revision.
        layers: The layers, from 1, whose outputs are normalised and averaged. No higher ones run.
            A float is a fraction of the depth. By default, a third, a half and two thirds.
        n_outputs: The most features that the reduction keeps. With None, there is no reduction.
        tuned_layers: How many of the highest layers in use discriminative training updates.
        analysis: As for ``FrontEnd``. By default just the energy, every 20 ms.
        sample_rate, endpointer, normalization, pitch, deltas: As for ``FrontEnd``. The last three
            do not apply to the encoder's frames.
    """

    parameter_groups: ClassVar = {"changes": "network"}
    progress_title = "Encoding audio"
    samples_per_update = 1 << 20

    def __init__(
        self,
        encoder: str,
        *,
        revision: str | None = None,
        layers: float | Sequence[float] | None = None,
        n_outputs: int | None = 64,
        tuned_layers: int = 0,
        analysis: Component | None = None,
        sample_rate: int = encoders.RATE,
        endpointer: Component | None = None,
        normalization: Component | None = None,
        pitch: Pitch | None = None,
        deltas: Deltas | None = None,
    ) -> None:
        parts: dict[str, Any] = {"normalization": normalization, "pitch": pitch, "deltas": deltas}
        analysis = analysis or MFCC(n_coefficients=1, hop_ms=20)
        super().__init__(analysis, sample_rate=sample_rate, endpointer=endpointer, **parts)
        self.encoder, self.revision = self._source = encoders.locate(encoder, revision)
        config = encoders.configuration(self._source)
        depth, self._width = config.num_hidden_layers, config.hidden_size
        layers = [max(1, depth * x // 6) for x in (2, 3, 4)] if layers is None else layers
        given = layers if isinstance(layers, list | tuple) and layers else [layers]
        listed = (max(1, round(depth * x)) if type(x) is float and 0 < x <= 1 else x for x in given)
        self.layers = sorted({check_count("layers", x) for x in listed})
        n_outputs = None if n_outputs is None else check_count("n_outputs", n_outputs)
        self.n_outputs = n_outputs and min(n_outputs, self._width)
        self.tuned_layers = check_count("tuned_layers", tuned_layers, minimum=0)
        top = self.layers[-1]
        for name, value, most in [("layers", top, depth), ("tuned_layers", tuned_layers, top)]:
            if value > most:
                raise InputError(f"{name} must be at most {most} with this encoder, not {value}.")
        self.reduction = Reduction(self._width, self.n_outputs) if self.n_outputs else None
        self._shapes = encoders.layer_shapes(self._source) if tuned_layers else {}
        self.changes: Any = nn.ModuleList(  # From the highest layer down.
            nn.ParameterDict({x.replace(".", "_"): torch.zeros(y) for x, y in self._shapes.items()})
            for _ in range(tuned_layers)
        )

    @property
    def feature_kinds(self) -> list[str]:
        """Feature labels as for ``FrontEnd``, then ``encoder`` for each encoder feature."""
        return super().feature_kinds + ["encoder"] * (self.n_outputs or self._width)

    def unreduced(self) -> "PretrainedFrontEnd":
        """The same front end with no reduction, whose features :meth:`fit` takes."""
        tuned = any(x.any() for x in self.changes.parameters()) * self.tuned_layers
        settings: dict[str, Any] = self.settings() | {"n_outputs": None, "tuned_layers": tuned}
        other = PretrainedFrontEnd(**settings)
        other.changes = self.changes if tuned else other.changes
        return other

    def fit(self, sequences: Sequence[Tensor], labels: Sequence[Any] | None = None) -> None:
        """Fit the LDA or PCA that reduces the encoder's frames.

        Args:
            sequences: The training recordings' features, from :meth:`unreduced`.
            labels: For isolated words, each one's label. The reduction is then LDA, with a class
                for each ninth of each word. Otherwise it is PCA.
        """
        if not len(sequences) or (labels is not None and len(labels) != len(sequences)):
            raise InputError("sequences must not be empty, and labels must have one per sequence.")
        numbers = {x: n for n, x in enumerate(dict.fromkeys(() if labels is None else labels))}
        lengths = getattr(sequences, "lengths", None) or [len(x) for x in sequences]
        step = 1 + sum(lengths) // _FITTED_FRAMES

        def sample(index: int) -> tuple[Tensor, Tensor]:
            if (frames := sequences[index]).shape[1] < self._width:
                raise InputError(f"sequences[{index}] is not from the unreduced front end.")
            times = torch.arange(len(frames))[index % step :: step]
            classes = torch.zeros_like(times)
            if labels is not None:
                classes = numbers[labels[index]] * _SEGMENTS + times * _SEGMENTS // len(frames)
            return frames[times, -self._width :].cpu(), classes

        def parts() -> Iterator[Any]:
            for indices in np.array_split(range(len(lengths)), min(len(lengths), 32)):
                yield map(torch.cat, zip(*map(sample, indices.tolist()), strict=True))

        if self.reduction:
            self.reduction.fit(parts(), max(1, len(numbers) * _SEGMENTS))

    def needs_fitting(self) -> bool:
        return self.reduction is not None and not self.reduction.axes.any()

    def cached_part(self) -> FrontEnd:
        return self.unreduced()

    def finish_cached(self, features: Tensor) -> Tensor:
        if self.reduction is None:
            return features
        if self.needs_fitting():
            raise InputError("The front end's reduction is not fitted. Call its fit first.")
        own, hidden = features.tensor_split([-self._width], -1)
        return torch.cat([own, self.reduction(hidden)], -1)

    def _analyze(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        features, n_frames = super()._analyze(waveforms, lengths)
        rate, network = self.sample_rate, self._network(waveforms.device)
        waveforms, lengths = resample(waveforms.float(), lengths, rate, encoders.RATE)
        before, after = (round(x * encoders.RATE) for x in _SILENCE)
        signals = (x[:n] for x, n in zip(waveforms, lengths.tolist(), strict=True))
        hidden = self._encoded([pad(network.normalized(x), (before, after)) for x in signals])
        window, hop = (to_samples(x, rate) for x in (self.analysis.window_ms, self.analysis.hop_ms))
        centres = (window / 2 + hop * np.arange(features.shape[1])) * encoders.RATE / rate
        shares, places = np.modf((centres + before - network.centre) / network.hop)
        firsts = torch.from_numpy(places.astype(np.int64)).to(hidden.device)
        pair = [hidden[:, (firsts + x).clamp(max=hidden.shape[1] - 1)] for x in (0, 1)]
        hidden = pair[0].lerp(pair[1], torch.from_numpy(shares[:, None]).float().to(hidden.device))
        return self.finish_cached(torch.cat([features, hidden.to(features.dtype)], -1)), n_frames

    def _network(self, device: torch.device) -> encoders.Encoder:
        return encoders.encoder(self._source, self.layers[-1], device)

    def _encoded(self, signals: list[Tensor]) -> Tensor:
        """The mix of layers ``(B, T, width)``, at the encoder's frame rate."""
        network = self._network(device := signals[0].device)
        hop, size = network.hop, int(min(_WINDOW_FRAMES, network.most_frames))
        context, windows, counts = size // 8, [], []
        for signal in signals:
            firsts = range(0, max(1, -(-len(signal) // hop) - 2 * context), size - 2 * context)
            for first in firsts:
                kept = slice(context * (first > 0), None if first == firsts[-1] else size - context)
                windows.append((signal[first * hop : (first + size) * hop], kept))
            counts.append(len(firsts))
        sizes, results = np.array([len(x) // hop for x, _ in windows]), {}
        for group in plan_batches(sizes, _BATCH_FRAMES.get(device.type, _GPU_BATCH_FRAMES)):
            inputs = [network.embedded(windows[index][0]) for index in group]
            for index, given, mix in zip(group, inputs, self._mixed(network, inputs), strict=True):
                results[index] = mix[: len(given)][windows[index][1]]
        parts = (results[index] for index in range(len(windows)))
        return pad_sequence([torch.cat([*itertools.islice(parts, n)]) for n in counts], True)

    def _mixed(self, network: encoders.Encoder, inputs: list[Tensor]) -> Tensor:
        frames, outputs = pad_sequence(inputs, batch_first=True), []
        lengths = torch.tensor([len(x) for x in inputs], device=frames.device)
        mask = length_mask(lengths, frames.shape[1])[:, None, None]
        for number, layer in enumerate(network.layers, 1):
            weights = {}
            for changes in self.changes[len(network.layers) - number :][:1]:
                for name, weight in layer.named_parameters():
                    weights[name] = weight + _STEP * changes[name.replace(".", "_")].to(weight)
            frames = functional_call(layer, weights, (frames,), {"attention_mask": mask})
            frames = frames[0] if isinstance(frames, tuple) else frames
            if number in self.layers:
                outputs.append(layer_norm(frames, frames.shape[-1:]))
        return torch.stack(outputs).mean(0)
