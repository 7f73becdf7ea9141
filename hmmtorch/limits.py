"""Sizes far beyond real use. Past them, a mistake would take the machine's memory or hours."""

from hmmtorch.errors import InputError

AUDIO_SAMPLES = 1 << 28  # In each channel: 4.6 hours at 16 kHz, or 93 minutes at 48.
SAMPLE_RATE = 768_000
HMM_STATES = 5_000  # Of one HMM, whose first transitions are a matrix.
DURATION = 100_000  # Frames in one segment of a semi-Markov model.
PARAMETERS = 1 << 28  # In one emission module.
GRAPH_STATES = 200_000  # In a decoding graph, which is searched with no beam.
WORD_LINKS = 2_000_000
TRELLIS_CELLS = 1 << 28  # A sequence's frames times its graph's states, where all must be kept.


def check_limit(what: str, size: int, limit: int, advice: str) -> int:
    if size > limit:
        raise InputError(f"{what} would be {size:,}, and the limit is {limit:,}. {advice}")
    return size
