"""Cutting padded waveforms into frames."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def to_samples(milliseconds: float, sample_rate: int) -> int:
    return max(1, round(milliseconds * sample_rate / 1000))


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """Which of ``size`` positions lie inside each length, ``(B, size)``."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def without_offset(waveforms: Tensor, lengths: Tensor) -> Tensor:
    """Zero-padded waveforms less their means. An offset would step where the padding starts."""
    level = waveforms.sum(1, keepdim=True) / lengths[:, None]
    return (waveforms - level) * length_mask(lengths, waveforms.shape[1])


def cut_frames(waveforms: Tensor, lengths: Tensor, window: int, hop: int) -> tuple[Tensor, Tensor]:
    """Frames ``(B, T, window)``, each less its mean, and how many of them each waveform fills.

    A waveform shorter than the window gets one frame.
    """
    frames = pad(waveforms, (0, max(0, window - waveforms.shape[1]))).unfold(1, window, hop)
    return frames - frames.mean(-1, keepdim=True), (lengths - window).clamp(min=0) // hop + 1


def tapered_frames(
    waveforms: Tensor,
    lengths: Tensor,
    sample_rate: int,
    window_ms: float,
    hop_ms: float,
    preemphasis: float,
) -> tuple[Tensor, Tensor]:
    """:func:`cut_frames`, then pre-emphasis and a Hamming window."""
    window, hop = to_samples(window_ms, sample_rate), to_samples(hop_ms, sample_rate)
    frames, n_frames = cut_frames(waveforms, lengths, window, hop)
    frames = frames - preemphasis * torch.cat([frames[..., :1], frames[..., :-1]], -1)
    taper = torch.hamming_window(window, False, dtype=frames.dtype, device=frames.device)
    return frames * taper, n_frames
