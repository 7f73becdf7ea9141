"""The checked inputs of each family of kernels, whose module gives their shapes."""

from typing import NamedTuple

from torch import Tensor


class ArcInputs(NamedTuple):
    log_emissions: Tensor
    log_weights: Tensor
    log_start: Tensor
    log_end: Tensor
    sources: Tensor
    targets: Tensor
    lengths: Tensor
    n_junctions: int


class SegmentInputs(NamedTuple):
    log_emissions: Tensor
    log_trans: Tensor
    log_start: Tensor
    log_durations: Tensor
    log_last: Tensor
    lengths: Tensor
    banded: bool


class DenseInputs(NamedTuple):
    log_emissions: Tensor
    log_trans: Tensor
    log_start: Tensor
    log_end: Tensor
    lengths: Tensor
    banded: bool


class MixtureInputs(NamedTuple):
    frames: Tensor
    means: Tensor
    inverse_std: Tensor
    log_peak: Tensor
    models: Tensor | None = None


class WarpInputs(NamedTuple):
    costs: Tensor
    lengths: Tensor
    sizes: Tensor
    limited: bool
    diagonal: int
    trace: bool
