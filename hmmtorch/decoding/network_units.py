"""The output units of a neural network that is trained with ``MMILoss``."""

from collections.abc import Sequence

from hmmtorch.decoding.units import GARBAGE, Units


class NetworkUnits(Units):
    """Each unit is a phone in some contexts. Under the chain topology unit ``u`` has outputs
    ``2 * u`` and ``2 * u + 1``, and the first two units are silence and garbage. Under CTC's it has
    output ``u + 1``, and contexts stop at word boundaries, since a pause there is only more blanks.

    Args:
        phones, topology: As for ``Units``.
        biphones: The pairs (left neighbour, phone) that have a unit to themselves. In any other
            context a phone has its general unit.
        tied: A trained model's units. If given, there is a unit for each of its tied states that
            is the middle one of a phone.

    Attributes:
        unit_phones: Each unit's phone, which is empty for silence.
    """

    def __init__(
        self,
        phones: Sequence[str],
        topology: str,
        biphones: Sequence[Sequence[str]] = (),
        tied: Units | None = None,
    ) -> None:
        super().__init__(phones, 2, topology=topology)
        self.biphones, self.tied = [(left, phone) for left, phone in biphones], tied
        pauses = [] if self.topology.blank else ["", GARBAGE]
        keys: list[tuple[str | int | None, str]] = [(None, x) for x in pauses]
        if tied:
            self._middle = (tied.n_states - 1) // 2
            keys += [(state, phone) for phone, state in tied.states_in_position(self._middle)]
        else:
            keys += [*((None, x) for x in phones if x not in pauses), *self.biphones]
        self._numbers = {key: number for number, key in enumerate(keys)}
        self.unit_phones = [phone for _, phone in keys]
        self.garbage, self.garbage_topology = self.outputs(1) if pauses else (), self.topology
        self.cross_word |= tied.cross_word if tied else bool(biphones)
        self.context = tied.context if tied else "left" if biphones else "none"

    def outputs(self, unit: int) -> tuple[int, int]:
        """The network's outputs for the two states of ``unit``."""
        return (unit + 1, 0) if self.topology.blank else (2 * unit, 2 * unit + 1)

    def unit_of(self, phone: str, state: int) -> int:
        """The unit of a ``phone`` whose middle state, among those of ``tied``, is ``state``."""
        return self._numbers[None if (None, phone) in self._numbers else state, phone]

    def units_after(self, left: str) -> list[int]:
        """Every unit that can follow the neighbour ``left``, and perhaps some that cannot."""
        if not self.tied:
            return [self.unit_at([x], 0, left) for x in dict.fromkeys(self.unit_phones)]
        states = self.tied.states_in_position(self._middle, left)
        pauses = [number for (state, _), number in self._numbers.items() if state is None]
        return pauses + [self._numbers[state, phone] for phone, state in states]

    def unit_at(self, phones: Sequence[str], index: int, left: str = "", right: str = "") -> int:
        """The unit of one of a word's ``phones``, between the phones ``left`` and ``right``."""
        phone = phones[index]
        if self.tied and (None, phone) not in self._numbers:
            state = self.tied.states_at(phones, index, left, right)[self._middle]
            return self._numbers[state, phone]
        own = self._numbers.get((phones[index - 1] if index else left, phone))
        return self._numbers[None, phone] if own is None else own

    def states_at(
        self, phones: Sequence[str], index: int, left: str = "", right: str = ""
    ) -> tuple[int, ...]:
        neighbours = () if self.topology.blank else (left, right)
        return self.outputs(self.unit_at(phones, index, *neighbours))

    @property
    def distinct(self) -> list[tuple[str, tuple[int, ...]]]:
        return [(x, self.outputs(unit)) for unit, x in enumerate(self.unit_phones) if x]
