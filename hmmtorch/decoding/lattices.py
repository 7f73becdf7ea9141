"""The lattices that beam search produces: best paths, N-best lists and posteriors."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.decoding.ngrams import Array


class Entry(NamedTuple):
    """A sentence in an N-best list. Its ``score`` is ``acoustic``, plus the weight times
    ``language``, less the penalty for each word. All three are natural logarithms."""

    text: str
    score: float
    acoustic: float
    language: float
    confidence: float


class Alternatives(NamedTuple):
    """From one lattice: its best sentences, and the best one under each of some other weights."""

    n_best: list[Entry]
    rescored: list[str]


class Lattice(NamedTuple):
    """The close alternatives of a beam search, as links in time order.

    Attributes:
        links: Origin, label, frame and winner, ``(n, 4)``. The origin is the preceding link, or -1
            at the start. The winner is the best link to the same point. Final links have label -1.
        gaps: How far each link scores below its winner. A path's gaps sum to how far the path
            scores below the best path.
        score: The best path's log score.
        acoustic, language: In a lattice of words, each link's two log scores, with no weight or
            penalty. Each sums along a path to that path's total. ``language`` has the word's
            probability and its pronunciation's, and ``acoustic`` the rest. A link's ``acoustic``
            is relative to the best path to it, so it is not the likelihood of the word's frames.
    """

    links: Array
    gaps: Array
    score: float
    acoustic: Array | None = None
    language: Array | None = None

    def best_path(self) -> tuple[Array, Array]:
        """The best path's labels, and their frames."""
        origins, path = self.links[:, 0].tolist(), []
        link = origins[self.links[-1, 3]]
        while link >= 0:
            path.append(link)
            link = origins[link]
        return self.links[path[::-1], 1], self.links[path[::-1], 2]

    def rescored(self, lm_weight: float, insertion_penalty: float) -> list[int]:
        """The words of the path that is best under these weights."""
        from hmmtorch.kernels.cpu.lattices import best_links

        assert self.acoustic is not None
        assert self.language is not None
        penalties = insertion_penalty * (self.links[:, 1] >= 0)
        chosen = best_links(self.links, self.acoustic + lm_weight * self.language - penalties)
        return self._replace(links=self.links[chosen]).best_path()[0].tolist()

    def paths(self) -> Iterator[tuple[list[int], float, float]]:
        """Each different sequence of labels, best first, with its best path's score and the sum of
        any ``language`` along that path."""
        arriving: dict[int, list[tuple[int, int, float, float]]] = {}
        language = np.zeros(len(self.gaps)) if self.language is None else self.language
        rows = zip(self.links.tolist(), self.gaps.tolist(), language.tolist(), strict=True)
        for (origin, label, _, winner), gap, own in rows:
            arriving.setdefault(winner, []).append((origin, label, gap, own))
        # Searching backwards, the rest of a path can always cost nothing. Equal endings share a
        # number, and ``endings`` has each one's first label and the number of the remainder.
        endings, numbers = [(-1, 0)], {(-1, 0): 0}
        waiting, seen = [(0.0, int(self.links[-1, 3]), 0, 0.0)], set()
        while waiting:
            cost, link, ending, total = heapq.heappop(waiting)
            if (link, ending) in seen:
                continue
            seen.add((link, ending))
            for origin, label, gap, own in arriving.get(link, ()):
                if (longer := numbers.setdefault((label, ending), len(endings))) == len(endings):
                    endings.append((label, ending))
                heapq.heappush(waiting, (cost + gap, origin, longer, total + own))
            if link < 0:
                labels = []
                while ending:
                    label, ending = endings[ending]
                    labels.append(label)
                yield labels, self.score - cost, total


class Posteriors:
    """Posterior probabilities in a ``lattice``, whose path scores are multiplied by ``scale``."""

    def __init__(self, lattice: Lattice, scale: float) -> None:
        from hmmtorch.kernels.cpu.lattices import log_posteriors

        log_weights = -scale * lattice.gaps.astype(np.float64)
        log_probs, self._total = log_posteriors(lattice.links, log_weights)
        order = np.argsort(lattice.links[:, 1], kind="stable")
        self._columns = *lattice.links[order].T.copy(), log_weights[order], np.exp(log_probs[order])

    def _with(self, label: int) -> list[Array]:
        first, stop = np.searchsorted(self._columns[1], np.array([label, label + 1], np.int32))
        return [column[first:stop] for column in self._columns]

    def of_label(self, label: int, first: float, stop: float) -> float:
        """The probability that a path has ``label`` in this range of frames."""
        _, _, frames, _, _, probs = self._with(label)
        return min(1.0, float(probs[(first <= frames) & (frames < stop)].sum()))

    def of_path(self, labels: Sequence[int]) -> float:
        """The probability of all the paths that have just these ``labels``."""
        reached, values = np.array([-1]), np.zeros(1)
        for label in (*labels, -1):
            origins, _, _, winners, log_weights, _ = self._with(label)
            places = np.searchsorted(reached, origins).clip(max=len(reached) - 1)
            follows = reached[places] == origins
            terms = (values[places] + log_weights)[follows]
            reached, groups = np.unique(winners[follows], return_inverse=True)
            np.logaddexp.at(values := np.full(len(reached), -math.inf), groups, terms)
        return min(1.0, math.exp(values[0] - self._total))
