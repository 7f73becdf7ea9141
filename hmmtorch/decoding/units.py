"""Which emission states each phone uses, in each context."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from hmmtorch.component import Component
from hmmtorch.errors import check_choice, check_count

Unit = tuple[str, str, str]
"""A triphone: (left, phone, right). A context is empty at a word boundary or if not modelled."""

GARBAGE = "<unk>"
"""The one phone of a word that is not in the lexicon."""

_SILENCE_STATES = 3


class Units(Component):
    """The state-tying table of left-to-right phone models. Silence has the first emission states.

    Args:
        n_states: States per phone.
        context: The word-internal context: ``"none"``, ``"left"``, ``"right"`` or ``"both"``.
        tying: A row ``(left, phone, right, frame count, states)`` for each unit seen in training.
            If empty, the phones are context-independent.

    Attributes:
        cross_word: Whether a word's states depend on its neighbours.
        pause_shape: Which states follow each of silence's and garbage's, unless it is the next.
    """

    cross_word = False
    pause_shape: ClassVar[Sequence[Sequence[int]]] = ()

    def __init__(
        self,
        phones: Sequence[str],
        n_states: int,
        context: str = "none",
        tying: Sequence[Sequence[Any]] = (),
    ) -> None:
        super().__init__()
        self.phones = list(phones)
        # With one state, a repeated word could not be distinguished from a long one.
        self.n_states = check_count("n_states", n_states, minimum=2)
        self.context = check_choice("context", context, ("none", "left", "right", "both"))
        self.tying = [list(row) for row in tying]
        self.silence = tuple(range(min(n_states, _SILENCE_STATES)))
        monophones = [["", x, "", 0, self._monophone_states(i)] for i, x in enumerate(phones)]
        self._seen: dict[str, dict[Unit, tuple[int, ...]]] = {phone: {} for phone in phones}
        for left, phone, right, _, states in sorted(tying or monophones, key=lambda row: -row[3]):
            self._seen[phone][left, phone, right] = tuple(states)
        self._known: dict[Any, tuple[int, ...]] = {}

    def _monophone_states(self, index: int) -> range:
        first = len(self.silence) + index * self.n_states
        return range(first, first + self.n_states)

    @property
    def distinct(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each different sequence of states, with its phone."""
        return sorted({(x, states) for x, units in self._seen.items() for states in units.values()})

    @property
    def total_states(self) -> int:
        return 1 + max(max(states) for _, states in self.distinct)

    def in_context(self, phones: Sequence[str]) -> list[Unit]:
        """The context-dependent units of one word's ``phones``."""
        none = [""] * len(phones)
        left = ["", *phones[:-1]] if self.context in ("left", "both") else none
        right = [*phones[1:], ""] if self.context in ("right", "both") else none
        return list(zip(left, phones, right, strict=True))

    def states(self, unit: Unit) -> tuple[int, ...]:
        """A unit's emission states.

        An unseen unit takes each state from the most frequent seen unit that matches the context
        on that state's nearer side, or else on the other side, or else only the phone.
        """
        seen = self._seen[unit[1]]
        if unit in seen:
            return seen[unit]

        def state(position: int) -> int:
            sides = (0, 2) if 2 * position < self.n_states else (2, 0)
            nearest = max(seen, key=lambda x: [x[side] == unit[side] for side in sides])
            return seen[nearest][position]

        return tuple(map(state, range(self.n_states)))

    def states_at(
        self, phones: Sequence[str], index: int, left: str = "", right: str = ""
    ) -> tuple[int, ...]:
        """The states of one of a word's ``phones``, between words of these :meth:`edge` values."""
        if (key := (index > 0, *phones[max(0, index - 1) : index + 2])) not in self._known:
            self._known[key] = self.states(self.in_context(phones)[index])
        return self._known[key]

    def edge(self, phone: str) -> str:
        """What a word that starts or ends with ``phone`` is to its neighbour."""
        return phone if self.cross_word and phone != GARBAGE else ""

    def inner_arcs(self, phone: str, size: int) -> list[tuple[int, int, float]]:
        """The moves among a phone's ``size`` states, with their log shares of leaving a state."""
        if not self.pause_shape or phone not in ("", GARBAGE):
            return [(i, i + 1, 0.0) for i in range(size - 1)]
        return [(i, j, -math.log(len(row))) for i, row in enumerate(self.pause_shape) for j in row]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_known": {}}

    def with_tying(self, rows: Iterable[tuple[Unit, float, Iterable[int]]]) -> "Units":
        tying = [[*unit, frames, list(states)] for unit, frames, states in rows]
        return Units(self.phones, self.n_states, self.context, tying)

    def _shown(self) -> dict[str, Any]:
        return {"n_phones": len(self.phones), "context": self.context, "states": self.total_states}
