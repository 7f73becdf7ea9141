"""Which emission states each phone uses, in each context."""

from collections.abc import Iterable, Sequence
from typing import Any

from hmmtorch.component import Component
from hmmtorch.decoding.topology import CHAIN, CTC, PAUSE, Topology, left_to_right
from hmmtorch.errors import InputError, check_choice, check_count

Unit = tuple[str, str, str]
"""A triphone: (left, phone, right). A context is empty at a word boundary or if not modelled."""

GARBAGE = "<unk>"
"""The one phone of a word that is not in the lexicon."""

SILENCE = ""
"""The phone of a pause."""

FILLERS = {"spn": GARBAGE, "SPN": GARBAGE, "sil": SILENCE, "SIL": SILENCE}
"""Kaldi's filler phones, and what each means when it is a word's whole pronunciation."""

_SILENCE_STATES = 3
_WITHOUT_BLANK = left_to_right(1)


class Units(Component):
    """The state-tying table and the topology of the phones. Silence has the first emission states.

    Args:
        n_states: States per phone.
        context: The word-internal context: ``"none"``, ``"left"``, ``"right"`` or ``"both"``.
        tying: A row ``(left, phone, right, frame count, states)`` for each unit seen in training.
            If empty, the phones are context-independent.
        topology: ``"left_to_right"``, or with two states ``"chain"`` or ``"ctc"``. For CTC, state 0
            is the blank, which is also silence, and state ``i + 1`` is ``phones[i]``.

    Attributes:
        cross_word: Whether a word's graph depends on its neighbours.
        garbage: The states that stand for an unknown word, if there are any.
    """

    garbage: tuple[int, ...] = ()
    garbage_topology = PAUSE

    def __init__(
        self,
        phones: Sequence[str],
        n_states: int,
        context: str = "none",
        tying: Sequence[Sequence[Any]] = (),
        topology: str = "left_to_right",
    ) -> None:
        super().__init__()
        self.phones = list(phones)
        self.n_states = check_count("n_states", n_states)
        known = {"left_to_right": left_to_right(n_states), "chain": CHAIN, "ctc": CTC}
        self._topology_name = check_choice("topology", topology, known)
        self.topology = own = known[topology]
        if own.n_states != n_states:
            raise InputError(f"n_states must be 2 for topology={topology!r}, not {n_states}.")
        pause = left_to_right(1 if own.blank else min(n_states, _SILENCE_STATES))
        self.silence_topology, self.cross_word = own if own is CHAIN else pause, own.blank
        self.context = check_choice("context", context, ("none", "left", "right", "both"))
        self.tying = [list(row) for row in tying]
        self.silence = tuple(range(self.silence_topology.n_states))
        monophones = [["", x, "", 0, self._monophone_states(i)] for i, x in enumerate(phones)]
        self._seen: dict[str, dict[Unit, tuple[int, ...]]] = {phone: {} for phone in phones}
        for left, phone, right, _, states in sorted(tying or monophones, key=lambda row: -row[3]):
            self._seen[phone][left, phone, right] = tuple(states)
        self._known: dict[Any, tuple[int, ...]] = {}

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"topology": self._topology_name}
        return {x: y for x, y in settings.items() if (x, y) != ("topology", "left_to_right")}

    def _monophone_states(self, index: int) -> tuple[int, ...]:
        size, blank = self.n_states - self.topology.blank, self.silence * self.topology.blank
        first = len(self.silence) + index * size
        return *range(first, first + size), *blank

    @property
    def distinct(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each different sequence of states, with its phone."""
        return sorted({(x, states) for x, units in self._seen.items() for states in units.values()})

    def states_in_position(self, position: int, left: str | None = None) -> list[tuple[str, int]]:
        """Each state that some context has at that ``position`` in a phone, with the phone. Those
        that never follow the neighbour ``left`` may be left out."""
        return sorted({(phone, states[position]) for phone, states in self.distinct})

    @property
    def total_states(self) -> int:
        return 1 + max(max(states) for _, states in self.distinct)

    @property
    def first_of_speech(self) -> int:
        """The first state after those of silence and garbage."""
        return len(self.silence) + len(self.garbage)

    def check_loaded(self) -> None:
        """Internal: every phone must have its states."""
        rows = [states for _, states in self.distinct]
        if not all(self._seen.values()) or any(len(x) != self.n_states or min(x) < 0 for x in rows):
            raise InputError(f"its tying table does not give each phone {self.n_states} states.")

    def root_of(self, phone: str) -> str:
        """One phone that represents all the phones whose states may be tied with ``phone``'s."""
        return phone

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
        """The context that a word's first or last ``phone`` gives the neighbouring word."""
        return phone if self.cross_word and phone != GARBAGE else ""

    def topology_of(self, phone: str, ends_word: bool) -> Topology:
        """A word's last phone has no blank of its own, since silence would spell the same path."""
        if phone == GARBAGE and self.garbage:
            return self.garbage_topology
        if phone == SILENCE:
            return self.silence_topology
        return _WITHOUT_BLANK if ends_word and self.topology.blank else self.topology

    def may_touch(self, phone: str, following: str) -> bool:
        """Return False if a blank must come between the two phones, or :meth:`edge` values."""
        return not (self.topology.blank and phone and phone == following)

    def exits(self, phones: Sequence[str], index: int) -> tuple[int, ...]:
        """The positions in one of a word's ``phones`` from which a path can go on."""
        last = index == len(phones) - 1
        exits = self.topology_of(phones[index], last).exits
        return exits if last or self.may_touch(phones[index], phones[index + 1]) else exits[-1:]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_known": {}}

    def with_tying(self, rows: Iterable[tuple[Unit, float, Iterable[int]]]) -> "Units":
        tying = [[*unit, frames, list(states)] for unit, frames, states in rows]
        return Units(self.phones, self.n_states, self.context, tying, self._topology_name)

    def repr_settings(self) -> dict[str, Any]:
        return {"n_phones": len(self.phones), "context": self.context, "states": self.total_states}
