"""Linear prediction by the autocorrelation method, and the vectors derived from it.

The inverse filter is ``A(z) = 1 + a[1] / z + ... + a[p] / z**p``. Leading axes are batches.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Predictor(NamedTuple):
    """The least-squares linear predictor of a frame.

    Attributes:
        correlation: The frame's autocorrelation, ``(..., p + 1)``.
        filter: ``a``, ``(..., p + 1)``, which starts with 1.
        reflection: The reflection (PARCOR) coefficients, ``(..., p)``.
        residual: The energy of the prediction error, ``(..., 1)``.
    """

    correlation: Tensor
    filter: Tensor
    reflection: Tensor
    residual: Tensor


def autocorrelation(frames: Tensor, order: int) -> Tensor:
    """Lags 0 to ``order`` along the last axis."""
    size = 1 << (frames.shape[-1] + order - 1).bit_length()
    spectrum = torch.fft.rfft(frames, size)
    return torch.fft.irfft(spectrum.real.square() + spectrum.imag.square(), size)[..., : order + 1]


def levinson(correlation: Tensor) -> Predictor:
    """Solve the normal equations by the Levinson-Durbin recursion."""
    residual, reflections = correlation[..., :1], []
    a = torch.ones_like(residual)
    for order in range(1, correlation.shape[-1]):
        k = -(a * correlation[..., 1 : order + 1].flip(-1)).sum(-1, keepdim=True) / residual
        a = pad(a, (0, 1))
        a, residual = a + k * a.flip(-1), residual * (1 - k.square())
        reflections.append(k)
    return Predictor(correlation, a, torch.cat(reflections, -1), residual)


def cepstrum(predictor: Predictor, size: int) -> Tensor:
    """Terms 1 to ``size`` of the series of ``-log A(z)``."""
    a = pad(predictor.filter, (0, size))
    weighted = a[..., :0]  # n * c[n]
    for n in range(1, size + 1):
        earlier = (weighted * a[..., 1:n].flip(-1)).sum(-1, keepdim=True)
        weighted = torch.cat([weighted, -n * a[..., n : n + 1] - earlier], -1)
    return weighted / torch.arange(1, size + 1, device=a.device)


# Each has `order` terms. The zeroth is left out: it is constant, or follows from the others.
REPRESENTATIONS: dict[str, Callable[[Predictor, int], Tensor]] = {
    "cepstrum": cepstrum,
    "log_area_ratios": lambda p, _: ((1 - p.reflection) / (1 + p.reflection)).log(),
    "autocorrelation": lambda p, _: p.correlation[..., 1:] / p.correlation[..., :1],
    "residual_autocorrelation": lambda p, _: p.correlation[..., 1:] / p.residual,
    "filter_autocorrelation": lambda p, order: autocorrelation(p.filter, order)[..., 1:],
}
