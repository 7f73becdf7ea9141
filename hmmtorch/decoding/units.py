"""Which emission states each phone uses, in each context."""

from collections.abc import Iterable, Sequence
from typing import Any

from hmmtorch.component import Component
from hmmtorch.errors import check_choice, check_count

Unit = tuple[str, str, str]
"""The phone before, the phone, and the phone after. A word's edge, or a side that plays no part,
is empty."""

_SILENCE_STATES = 3


class Units(Component):
    """Left-to-right models of phones. Silence has the first emission states.

    Args:
        context: Which neighbours within the word count: ``"none"``, ``"left"``, ``"right"`` or
            ``"both"``.
        tying: For each unit that training saw: its three phones, its frames, and its states.
            Until there is one, a phone has the same states in every context.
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
        # With one, a repeated word could not be told from a long one.
        self.n_states = check_count("n_states", n_states, minimum=2)
        self.context = check_choice("context", context, ("none", "left", "right", "both"))
        self.tying = [list(row) for row in tying]
        self.silence = tuple(range(min(n_states, _SILENCE_STATES)))
        plain = [["", x, "", 0, self._plain(i)] for i, x in enumerate(phones)]
        self._seen: dict[str, dict[Unit, tuple[int, ...]]] = {phone: {} for phone in phones}
        for left, phone, right, _, states in sorted(tying or plain, key=lambda row: -row[3]):
            self._seen[phone][left, phone, right] = tuple(states)

    def _plain(self, number: int) -> range:
        first = len(self.silence) + number * self.n_states
        return range(first, first + self.n_states)

    @property
    def distinct(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each different sequence of states, with its phone."""
        return sorted({(x, states) for x, own in self._seen.items() for states in own.values()})

    @property
    def total_states(self) -> int:
        return 1 + max(max(states) for _, states in self.distinct)

    def in_context(self, phones: Sequence[str]) -> list[Unit]:
        """The units of one word."""
        none = [""] * len(phones)
        left = ["", *phones[:-1]] if self.context in ("left", "both") else none
        right = [*phones[1:], ""] if self.context in ("right", "both") else none
        return list(zip(left, phones, right, strict=True))

    def states(self, unit: Unit) -> tuple[int, ...]:
        """A unit that training never saw takes each state from the commonest one that shares
        that state's nearer neighbour, or else the other, or else just the phone."""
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
