"""Growing decision trees over phone contexts (Young, Odell and Woodland, 1994).

The questions are the clusters of a bottom-up clustering of the phones themselves, so no phonetic
knowledge is needed. ``sums`` have a frame count, a sum and a sum of squares in each row.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmmtorch.decoding.stress import stress_families, unstressed
from hmmtorch.decoding.trees import PLACES, Context, TreeUnits
from hmmtorch.decoding.units import GARBAGE
from hmmtorch.training.continuous.contexts import entropy, variance_floor

Array = NDArray[Any]

_LEFT, _PHONE, _RIGHT, _PLACE, _POSITION = range(5)
_MAX_STATES = 6_000


def _totals(groups: Array, sums: Array, size: int) -> Array:
    rows = np.arange(len(groups))
    from scipy.sparse import csr_array  # Importing SciPy would slow every program's start.

    return csr_array((np.ones(len(rows)), (groups, rows)), (size, len(rows))) @ sums


def _clusters(sums: Array, floor: Array) -> list[frozenset[int]]:
    """Every cluster formed while merging the rows with frames, closest pair first."""
    members = [frozenset([row]) for row in np.flatnonzero(sums[:, 0]).tolist()]
    found, sums = list(members), sums[sums[:, 0] > 0]
    # Equal counts keep rare phones from being merged first, whatever they sound like.
    sums = sums / sums[:, :1]
    while len(members) > 2:
        own = entropy(sums, floor)
        losses = entropy(sums + sums[:, None], floor) - own - own[:, None]
        losses[np.tril_indices(len(sums))] = np.inf
        kept, absorbed = divmod(int(losses.argmin()), len(sums))
        members[kept] |= members.pop(absorbed)
        sums[kept] += sums[absorbed]
        found, sums = [*found, members[kept]], np.delete(sums, absorbed, 0)
    return found


def _questions(table: Array, sums: Array, size: int, n_states: int) -> list[tuple[int, list[int]]]:
    """Questions on the place in the word and on neighbours, clustered by nearest or all states."""
    questions = [(_PLACE, x) for x in ([0], [1], [2], [3], [0, 3], [2, 3])]
    for field, nearest in ((_LEFT, n_states - 1), (_RIGHT, 0)):
        sets = {frozenset([0])}
        for rows in ((table[:, _POSITION] == nearest) | (table[:, _PHONE] == 0), slice(None)):
            totals = _totals(table[rows, _PHONE], sums[rows], size)
            sets.update(_clusters(totals, variance_floor(sums)))
        questions += [(field, values) for values in sorted(map(sorted, sets))]
    return questions


def _stress_questions(names: Sequence[str]) -> list[tuple[int, list[int]]]:
    """Questions on a phone's stress, and on a neighbour whatever its stress."""
    families = [x for x in stress_families(names).values() if len(x) > 1]
    marks = {names.index(x): x.replace(unstressed(x), "") for own in families for x in own}
    stresses = [[x for x in marks if marks[x] == mark] for mark in sorted({*marks.values()})]
    sets = [*stresses, *([*map(names.index, own)] for own in families)]
    return [(_PHONE, x) for x in stresses] + [(x, y) for x in (_LEFT, _RIGHT) for y in sets]


def grow_trees(
    units: TreeUnits,
    contexts: Sequence[Context],
    sums: Array,
    min_gain: float,
    min_frames: float,
    max_states: int = _MAX_STATES,
) -> TreeUnits:
    """Split leaves, best first, while that gains ``min_gain`` in log likelihood and leaves
    ``min_frames`` on each side. Each of ``contexts`` has a row of ``sums``."""
    names, floor = ["", *units.phones], variance_floor(sums)
    numbers, size = {name: i for i, name in enumerate(names)}, max(len(names), len(PLACES))
    sums = sums[[context[_PHONE] != GARBAGE for context in contexts]]
    spoken = (context for context in contexts if context[_PHONE] != GARBAGE)
    encoded = [(*map(numbers.get, x[:3]), PLACES.index(x[3]), x[4]) for x in spoken]
    table = np.array(encoded).reshape(-1, 5).astype(np.int64)
    questions = _questions(table, sums, size, units.n_states) + _stress_questions(names)
    answers = np.zeros((len(questions), _POSITION * size))
    for answer, (field, values) in zip(answers, questions, strict=True):
        answer[field * size + np.array(values)] = 1

    roots = [0] * len(units.roots)
    splits: list[list[int]] = []
    leaves: list[Any] = []  # A heap of each leaf's best split, and the slot that refers to it.
    counter = itertools.count()

    def add_leaf(rows: Array, holder: list[int], slot: int) -> None:
        keys = (table[rows, :_POSITION] + size * np.arange(_POSITION)).T.flatten()
        yes = answers @ _totals(keys, np.tile(sums[rows], (_POSITION, 1)), answers.shape[1])
        total, gains = sums[rows].sum(0), np.full(len(questions), -np.inf)
        if (fit := np.minimum(yes[:, 0], total[0] - yes[:, 0]) >= max(min_frames, 0.5)).any():
            no = total - yes[fit]
            gains[fit] = entropy(total, floor) - entropy(yes[fit], floor) - entropy(no, floor)
        best = int(gains.round(3).argmax())
        heapq.heappush(leaves, (-gains[best].round(3), next(counter), best, rows, holder, slot))

    shared = np.array([units.roots.index(root) for root in units.roots])
    owners = shared[((table[:, _PHONE] - 1) * units.n_states + table[:, _POSITION]).clip(min=0)]
    for root in np.unique(shared).tolist():
        add_leaf(np.flatnonzero((owners == root) & (table[:, _PHONE] > 0)), roots, root)
    while -leaves[0][0] >= min_gain and len(leaves) < max_states:
        _, _, question, rows, holder, slot = heapq.heappop(leaves)
        field, values = questions[question]
        holder[slot], chosen = len(splits), np.isin(table[rows, field], values)
        splits.append([question, 0, 0])
        add_leaf(rows[chosen], splits[-1], 1)
        add_leaf(rows[~chosen], splits[-1], 2)
    # A phone's states are numbered together.
    leaves.sort(key=lambda leaf: (owners[leaf[3]].max(initial=-1), leaf[1]))
    for state, (*_, holder, slot) in enumerate(leaves, units.first_of_speech):
        holder[slot] = ~state
    named = [[x, [(PLACES if x == _PLACE else names)[i] for i in y]] for x, y in questions]
    return TreeUnits(units.phones, units.n_states, named, splits, [roots[x] for x in shared])
