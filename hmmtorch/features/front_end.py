"""The feature extraction pipeline, from waveforms to features."""

import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from hmmtorch import limits
from hmmtorch.batching.batches import length_mask, plan_batches
from hmmtorch.component import Component
from hmmtorch.devices import to_device, widest_dtype
from hmmtorch.errors import InputError, check_count
from hmmtorch.features._torchaudio import torchaudio
from hmmtorch.features.averaging import FrameAveraging
from hmmtorch.features.deltas import Deltas
from hmmtorch.features.framing import remove_dc_offset, to_samples
from hmmtorch.features.normalization import MeanNormalization
from hmmtorch.features.pitch import Pitch

_SAMPLES_PER_BATCH = {"cpu": 1 << 18}
_MAX_PHASES = 2000
_QUIET = 0.05  # The share of a recording's frames that is taken for its background.
_SAMPLES_PER_PIECE = 1 << 18
_SAMPLES_PER_GPU_BATCH = 1 << 24


def _as_signal(waveform: Any, index: int) -> Tensor:
    signal = torch.as_tensor(waveform).float()
    if signal.ndim != 1 or not len(signal) or not signal.sum().isfinite():
        raise InputError(
            f"waveforms[{index}] must be a non-empty 1-D array of finite samples. It has shape "
            f"{tuple(signal.shape)}."
        )
    return signal


@functools.lru_cache(maxsize=16)
def _resampler(source: int, target: int, device: torch.device) -> Any:
    # The default filter is so short that it dulls the top fifth of the band.
    module = torchaudio().transforms.Resample(source, target, lowpass_filter_width=48, rolloff=0.98)
    # A GPU's float32 convolution may be TF32.
    return module.to(device, torch.float32 if device.type == "cpu" else widest_dtype(device))


def resample(waveforms: Tensor, lengths: Tensor, source: int, target: int) -> tuple[Tensor, Tensor]:
    """Resample waveforms that are padded with zeros."""
    # Coprime rates would need a huge polyphase filter, so approximate the ratio to within 0.03%.
    target, source = Fraction(target, source).limit_denominator(_MAX_PHASES).as_integer_ratio()
    if source == target:
        return waveforms, lengths
    resampler = _resampler(source, target, waveforms.device)
    signals = remove_dc_offset(waveforms, lengths).to(resampler.kernel.dtype)
    # A convolution copies its input once for each tap, so long audio goes in overlapping chunks.
    size = source * max(1, _SAMPLES_PER_PIECE // source)
    margin, pieces = source * (1 + resampler.width // source), []
    for first in range(0, signals.shape[1], size):
        before = min(first, margin)
        piece = resampler(signals[:, first - before : first + size + margin])
        pieces.append(piece[:, before // source * target : (before + size) // source * target])
    resampled = torch.cat(pieces, 1).to(waveforms.dtype)
    return resampled, ((lengths * target + source - 1) // source).clamp(max=resampled.shape[1])


class FrontEnd(Component):
    """Turns waveforms into feature frames, by the steps below in the order listed.

    Args:
        sample_rate: The rate in Hz that all audio is resampled to.
        endpointer: Trims leading and trailing silence, such as ``Endpointer()``.
        analysis: Turns waveforms into frames, such as ``MFCC()`` or ``LPC()``.
        normalization: Normalises the analysis features, such as ``MeanNormalization()``.
        pitch: Appends voicing and pitch.
        deltas: Appends time derivatives.
        averaging: Lowers the frame rate.

    Example:
        >>> import torch
        >>> from hmmtorch.features import MFCC, Deltas, FrontEnd
        >>> front_end = FrontEnd(MFCC(n_coefficients=13), sample_rate=8000, deltas=Deltas())
        >>> (features,) = front_end.extract([torch.randn(16_000)], sample_rate=16_000)
        >>> features.shape
        torch.Size([98, 39])
    """

    takes_audio = True  # False if the inputs are precomputed features.
    progress_title = "Reading audio"
    samples_per_update = 1 << 23  # Audio samples between updates of the progress bar.

    def __init__(
        self,
        analysis: Component,
        *,
        sample_rate: int,
        endpointer: Component | None = None,
        normalization: Component | None = None,
        pitch: Pitch | None = None,
        deltas: Deltas | None = None,
        averaging: FrameAveraging | None = None,
    ) -> None:
        super().__init__()
        if analysis is None:
            raise InputError("A front end needs an analysis, such as MFCC(), but got None.")
        self.sample_rate = check_count("sample_rate", sample_rate, minimum=1000)
        limits.check_limit("sample_rate", sample_rate, limits.SAMPLE_RATE, "It is in Hz.")
        self.endpointer = endpointer
        self.analysis: Any = analysis
        self.normalization = normalization
        self.pitch = pitch
        self.deltas = deltas
        self.averaging = averaging

    @property
    def n_features(self) -> int:
        """The number of features per output frame, including pitch and deltas."""
        return len(self.feature_kinds)

    @property
    def feature_kinds(self) -> list[str]:
        """A label per feature: ``spectrum``, ``energy`` or ``pitch``, with a ``delta_`` prefix for
        each order of derivative."""
        kinds = getattr(self.analysis, "feature_kinds", ["spectrum"] * self.analysis.n_features)
        static = kinds + ["pitch"] * (self.pitch.n_features if self.pitch else 0)
        orders = range(1 + self.deltas.order if self.deltas else 1)
        return ["delta_" * order + kind for order in orders for kind in static]

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The features ``(B, T, D)`` and frame counts ``(B,)`` of padded ``waveforms`` ``(B, N)``,
        which have ``lengths`` samples at the front end's rate."""
        if self.endpointer:
            start, stop = self.endpointer(waveforms, lengths, self.sample_rate)
            lengths = stop - start
            # On a GPU, reading the longest length would synchronise, so the width is kept.
            width = int(lengths.max()) if lengths.device.type == "cpu" else waveforms.shape[1]
            windows = pad(waveforms, (0, width)).unfold(1, width, 1)
            waveforms = windows[torch.arange(len(start), device=start.device), start]
        return self._analyze(waveforms * length_mask(lengths, waveforms.shape[1]), lengths)

    def needs_fitting(self) -> bool:
        """Internal: return True if some step is not yet fitted to the training data."""
        return False

    def cached_part(self) -> "FrontEnd":
        """Internal: the costly steps, which do not depend on the training data."""
        return self

    def finish_cached(self, features: Tensor) -> Tensor:
        """Internal: the steps that follow those of :meth:`cached_part`."""
        return features

    def _analyze(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        features, n_frames = self.analysis(waveforms, lengths, self.sample_rate)
        if self.normalization:
            features = self._normalize(features, n_frames)
        if self.pitch:
            window = to_samples(self.analysis.window_ms, self.sample_rate)
            hop = to_samples(self.analysis.hop_ms, self.sample_rate)
            centres = range(window // 2, window // 2 + hop * features.shape[1], hop)
            pitch = self.pitch(waveforms, lengths, self.sample_rate, centres, n_frames)
            features = torch.cat([features, pitch], -1)
        features = self.deltas(features, n_frames) if self.deltas else features
        return self.averaging(features, n_frames) if self.averaging else (features, n_frames)

    def _normalize(self, features: Tensor, n_frames: Tensor) -> Tensor:
        assert self.normalization is not None
        normalized = self.normalization(features, n_frames)
        if not getattr(self.normalization, "energy", True) and "energy" in self.feature_kinds:
            column = self.feature_kinds.index("energy")
            normalized[..., column] = features[..., column]
        return normalized

    def parts_of(self, features: Tensor, bounds: Sequence[int], silent: Any) -> list[Tensor]:
        """Internal: split a recording's ``features`` at ``bounds``, and normalise each part alone.
        ``silent`` frames ``(T,)`` are left out of the means, and replaced by background noise."""
        if len(bounds) == 2 and (not silent.any() or silent.all()):
            return [features]
        features, real, kinds = features.clone(), torch.from_numpy(~silent), self.feature_kinds
        static = features[:, : self.analysis.n_features]
        if renormalized := isinstance(self.normalization, MeanNormalization):
            offset = self.normalization.offset_of(static)
            if not self.normalization.energy and "energy" in kinds:
                offset[kinds.index("energy")] = 0
            static += offset
        if silent.any() and real.any():
            levels = static[:, kinds.index("energy")] if "energy" in kinds else static.mean(1)
            quietest = levels[real].argsort()[: 1 + int(_QUIET * int(real.sum()))]
            features[~real] = features[real][quietest].mean(0)
        for first, stop in itertools.pairwise(bounds if renormalized else ()):
            if len(own := static[first:stop][real[first:stop]]):
                normalized = self._normalize(own[None], torch.tensor([len(own)]))
                static[first:stop] += normalized[0, 0] - own[0]
        return [features[first:stop] for first, stop in itertools.pairwise(bounds)]

    @torch.no_grad()
    def frame_clock(self, waveform: Any, sample_rate: int) -> tuple[float, float]:
        """The time of the first frame's centre, and the frame shift, both in seconds. Times count
        from the start of the untrimmed ``waveform`` ``(N,)``, which is at ``sample_rate`` Hz."""
        signal, rate = _as_signal(waveform, 0), self.sample_rate
        batch = resample(signal[None], torch.tensor([len(signal)]), sample_rate, rate)
        start = int(self.endpointer(*batch, rate)[0]) if self.endpointer else 0
        window, hop = (to_samples(x, rate) for x in (self.analysis.window_ms, self.analysis.hop_ms))
        run = self.averaging.n_frames if self.averaging else 1
        return (start + (window + hop * (run - 1)) / 2) / rate, hop * run / rate

    @torch.no_grad()
    def extract(
        self,
        waveforms: Sequence[Any],
        sample_rate: int | Sequence[int],
        *,
        device: str | torch.device = "cpu",
    ) -> list[Tensor]:
        """Features ``(T, D)``, on the CPU, of mono waveforms of any lengths.

        Args:
            waveforms: Arrays or tensors, each ``(N,)``.
            sample_rate: Their rate in Hz, or one rate per waveform.
            device: The device to compute on.
        """
        cpu = torch.device("cpu")
        return self.extract_between(waveforms, sample_rate, torch.device(device), cpu)

    def extract_between(
        self, waveforms: Sequence[Any], sample_rate: Any, device: torch.device, target: torch.device
    ) -> list[Tensor]:
        """Internal: :meth:`extract` on ``device``, with any gradient, and results on ``target``."""
        rates = np.broadcast_to(sample_rate, len(waveforms))
        signals = [_as_signal(waveform, index) for index, waveform in enumerate(waveforms)]
        lengths = np.array([len(signal) for signal in signals], np.int64)
        budget = _SAMPLES_PER_BATCH.get(device.type, _SAMPLES_PER_GPU_BATCH)
        results = {}
        for rate in np.unique(rates).tolist():
            same_rate = np.flatnonzero(rates == check_count("sample_rate", rate))
            for group in plan_batches(lengths[same_rate], budget):
                indices = same_rate[group]
                padded = pad_sequence([signals[i] for i in indices], batch_first=True)
                padded = to_device(padded, device)
                sizes = to_device(torch.from_numpy(lengths[indices]), device)
                with torch.autocast(device.type, enabled=False):
                    features, counts = self(*resample(padded, sizes, rate, self.sample_rate))
                features = features.to(target)
                for index, row, count in zip(indices, features, counts.tolist(), strict=True):
                    results[index] = row[:count].clone()
        return [results[index] for index in range(len(signals))]
