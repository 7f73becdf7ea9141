"""Cross-word triphones, whose states are tied by decision trees."""

from collections.abc import Sequence
from typing import Any

from hmmtorch.decoding.stress import unstressed
from hmmtorch.decoding.topology import PAUSE
from hmmtorch.decoding.units import GARBAGE, Units
from hmmtorch.errors import InputError

Context = tuple[str, str, str, str, int]
"""A phone state: (left, phone, right, place in the word, position in the phone). A neighbour is
empty if it is silence, garbage or the end of the recording."""

PLACES = "initial", "internal", "final", "alone"


def place_in_word(first: bool, last: bool) -> str:
    return PLACES[3 if first and last else 2 if last else not first]


class TreeUnits(Units):
    """The emission states of each phone in any context. Silence and garbage have the first ones.

    Args:
        phones, n_states: As for ``Units``.
        questions: Each is a field of ``Context``, and the values for which the answer is yes.
        splits: The trees' inner nodes, as (question, node if yes, node if no). Here and in
            ``roots``, a leaf is the bitwise inverse of its emission state.
        roots: A node for each state of each phone. If empty, the phones are context-independent,
            and those that differ only in stress share their roots.
    """

    garbage = tuple(range(PAUSE.n_states, 2 * PAUSE.n_states))

    def __init__(
        self,
        phones: Sequence[str],
        n_states: int,
        questions: Sequence[Sequence[Any]] = (),
        splits: Sequence[Sequence[int]] = (),
        roots: Sequence[int] = (),
    ) -> None:
        super().__init__(phones, n_states)
        self.context, self.cross_word = "cross_word", bool(splits)
        self.silence, self.silence_topology = tuple(range(PAUSE.n_states)), PAUSE
        first = self.first_of_speech
        self.questions, self.splits = list(questions), list(splits)
        numbers = {x: n * n_states for n, x in enumerate(dict.fromkeys(map(unstressed, phones)))}
        own = (~(first + numbers[unstressed(x)] + i) for x in phones for i in range(n_states))
        self.roots = list(roots or own)
        self._asked = [(field, frozenset(values)) for field, values in questions]
        self._firsts = {phone: n_states * index for index, phone in enumerate(phones)}

    @property
    def total_states(self) -> int:
        return self.first_of_speech + len(set(self.roots)) + len(self.splits)

    def check_loaded(self) -> None:
        """Internal: each split and each state must be reached in just one way, so with no cycle."""
        nodes = [*set(self.roots), *(x for _, *children in self.splits for x in children)]
        expected = [*range(-self.total_states, -self.first_of_speech), *range(len(self.splits))]
        asked = all(question in range(len(self.questions)) for question, _, _ in self.splits)
        rooted = len(self.roots) == len(self.phones) * self.n_states
        fields = all(field in range(5) for field, _ in self.questions)
        if not (sorted(nodes) == expected and asked and rooted and fields) or (
            {state for _, state in self._leaves()} != {~x for x in nodes if x < 0}
        ):
            raise InputError("its decision trees are not trees over its states.")

    def root_of(self, phone: str) -> str:
        """The first phone that shares its decision trees with ``phone``."""
        if (first := self._firsts.get(phone)) is None:
            return phone
        return self.phones[self.roots.index(self.roots[first]) // self.n_states]

    def _leaves(self, left: str | None = None) -> list[tuple[int, int]]:
        """(root index, state) for each state of speech, or for each that can follow ``left``."""
        reached = list(enumerate(self.roots))
        for root, node in reached:
            if node >= 0:
                question, *children = self.splits[node]
                field, values = self._asked[question]
                known = {0: left, 1: self.phones[root // self.n_states]}.get(field)
                if known is not None:
                    children = [children[known not in values]]
                reached += [(root, child) for child in children]
        return [(root, ~node) for root, node in reached if node < 0]

    def phone_numbers(self) -> list[int]:
        """Each emission state's phone, by its index. Silence has -1, and garbage -2."""
        numbers = [-1] * len(self.silence) + [-2] * (self.total_states - len(self.silence))
        for root, state in self._leaves():
            numbers[state] = root // self.n_states
        return numbers

    def states_in_position(self, position: int, left: str | None = None) -> list[tuple[str, int]]:
        leaves = ((*divmod(root, self.n_states), state) for root, state in self._leaves(left))
        return sorted((self.phones[phone], state) for phone, i, state in leaves if i == position)

    def state(self, context: Context) -> int:
        _, phone, _, _, position = context
        if phone in ("", GARBAGE):
            return (self.garbage if phone else self.silence)[position]
        node = self.roots[self._firsts[phone] + position]
        while node >= 0:
            question, yes, no = self.splits[node]
            field, values = self._asked[question]
            node = yes if context[field] in values else no
        return ~node

    def states_at(
        self, phones: Sequence[str], index: int, left: str = "", right: str = ""
    ) -> tuple[int, ...]:
        first, last, phone = not index, index == len(phones) - 1, phones[index]
        left, right = left if first else phones[index - 1], right if last else phones[index + 1]
        if (states := self._known.get(key := (left, phone, right, first, last))) is None:
            unit = left, phone, right, place_in_word(first, last)
            size = len(self.garbage) if phone == GARBAGE else self.n_states
            states = self._known[key] = tuple(self.state((*unit, i)) for i in range(size))
        return states
