"""One pass over the training data, summed or gathered over all processes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.halving import results_of
from hmmtorch.emissions import Statistics
from hmmtorch.progress import track


def gather(
    batches: Batches, accumulate: Callable[[Batch], Statistics], description: str, progress: bool
) -> Statistics:
    """The sum of ``accumulate`` over every process's batches."""
    if len(batches):
        shown = track(batches, description, show=progress and len(batches) > 1)
        total = Statistics.total(results_of(accumulate, shown))
    else:  # A process with an empty shard must still send zeros of the right shapes.
        total = accumulate(next(batches.of(batches.lengths.argmin(0, keepdims=True)))) * 0.0
    batches.process_group.all_reduce(total.tensors())
    return total


def gather_rows(batches: Batches, measure: Callable[[Batch], Tensor]) -> NDArray[np.float64]:
    """One number per sequence, from whichever process has it."""
    local = [(batch.indices, measure(batch).tolist()) for batch in batches]
    rows = np.empty(len(batches.lengths))
    for shard in batches.process_group.all_gather([local]):
        for indices, values in shard:
            rows[indices] = values
    return rows
