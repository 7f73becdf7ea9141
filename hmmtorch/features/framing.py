"""Cutting padded waveforms into frames."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.batching.batches import length_mask

_BLOCK_FRAMES = 4096


def to_samples(milliseconds: float, sample_rate: int) -> int:
    return max(1, round(milliseconds * sample_rate / 1000))


def remove_dc_offset(waveforms: Tensor, lengths: Tensor) -> Tensor:
    """Subtract each zero-padded waveform's mean, which would make a step at the padding."""
    level = waveforms.sum(1, keepdim=True) / lengths[:, None]
    return (waveforms - level) * length_mask(lengths, waveforms.shape[1])


def in_blocks(frames: Tensor, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply ``measure`` to overlapping frames ``(B, T, window)`` in blocks, to limit memory."""
    parts = [measure(part) for part in frames.split(_BLOCK_FRAMES, 1)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def measure_frames(
    waveforms: Tensor, lengths: Tensor, window: int, hop: int, measure: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Apply ``measure`` to zero-mean frames ``(B, T, window)``. Also return the frame counts.

    A waveform shorter than the window gets one frame.
    """
    if waveforms.shape[1] < window:
        waveforms = pad(waveforms, (0, window - waveforms.shape[1]))
    frames = waveforms.unfold(1, window, hop)
    measures = in_blocks(frames, lambda part: measure(part - part.mean(-1, keepdim=True)))
    return measures, (lengths - window).clamp(min=0) // hop + 1


def tapered(frames: Tensor, preemphasis: float) -> Tensor:
    """Pre-emphasis, then a Hamming window."""
    frames = frames - preemphasis * torch.cat([frames[..., :1], frames[..., :-1]], -1)
    taper = torch.hamming_window(frames.shape[2], False, dtype=frames.dtype, device=frames.device)
    return frames * taper
