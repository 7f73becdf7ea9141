"""Which emission states each phone uses, in each context."""

from collections.abc import Iterable, Sequence
from typing import Any

from hmmtorch.component import Component
from hmmtorch.errors import check_choice, check_count

Unit = tuple[str, str, str]
"""A triphone: (left, phone, right). A context is empty at a word boundary or if not modelled."""

_SILENCE_STATES = 3


class Units(Component):
    """The state-tying table of left-to-right phone models. Silence has the first emission states.

    Args:
        n_states: States per phone.
        context: The word-internal context: ``"none"``, ``"left"``, ``"right"`` or ``"both"``.
        tying: A row ``(left, phone, right, frame count, states)`` for each unit seen in training.
            If empty, the phones are context-independent.
    """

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

    def with_tying(self, rows: Iterable[tuple[Unit, float, Iterable[int]]]) -> "Units":
        tying = [[*unit, frames, list(states)] for unit, frames, states in rows]
        return Units(self.phones, self.n_states, self.context, tying)

    def _shown(self) -> dict[str, Any]:
        return {"n_phones": len(self.phones), "context": self.context, "states": self.total_states}
