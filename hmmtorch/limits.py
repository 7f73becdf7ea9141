"""Size limits, far beyond real use, that stop a mistake from exhausting memory or taking hours."""

from hmmtorch.errors import InputError

AUDIO_SAMPLES = 1 << 28  # Per channel: 4.6 hours at 16 kHz, or 93 minutes at 48 kHz.
SAMPLE_RATE = 768_000
HMM_STATES = 5_000  # In one HMM, unless its transitions are given as a sparse matrix.
DURATION = 100_000  # Frames in one segment of a semi-Markov model.
PARAMETERS = 1 << 28  # In one emission module.
HESSIAN_ROWS = 5_000  # Parameters that have standard errors. Each takes a pass over the data.
GRAPH_STATES = 200_000  # In a decoding graph, which is searched with no beam.
ACTIVE_STATES = 1 << 22  # In one frame of a beam search.
FORECAST_STEPS = 1_000_000
BEST_PATHS = 50_000  # Paths per sequence in n_best, whose time is quadratic in their number.
EXPANDED_ARCS = 1 << 26  # Of a second-order HMM.
WORD_LINKS = 2_000_000
TRELLIS_CELLS = 1 << 28  # Frames times graph states, where the full trellis is stored.


def check_limit(what: str, size: int, limit: int, advice: str) -> int:
    if size > limit:
        raise InputError(f"{what} would be {size:,}, and the limit is {limit:,}. {advice}")
    return size
