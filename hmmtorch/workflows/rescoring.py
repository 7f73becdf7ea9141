"""N-best lists, and several weights of the language model, from one search's lattices."""

import contextlib
import functools
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hmmtorch.decoding.compiler import Weights
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Decoder, SentenceDecoder, Transcriber
from hmmtorch.models.base import Recognition
from hmmtorch.models.continuous.searches import BeamSearch

log = logging.getLogger(__name__)

Values = float | Sequence[float] | None


def _listed(name: str, values: Values, own: float, **limits: bool) -> list[float]:
    listed = values if isinstance(values, Sequence) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{name} must be a number, or a list of at least one.")
    if values is None:
        return [own]
    return [*dict.fromkeys(check_number(name, x, **limits) for x in listed)]


class Decoding(NamedTuple):
    """The function that recognises sequences, and the weights that it rescores lattices with."""

    recognitions: Callable[[Any], list[Recognition]]
    rescored: Sequence[Weights] = ()


@contextlib.contextmanager
def _same_beam(model: Decoder) -> Iterator[None]:
    """Fix the beam, whose default narrows with ``lm_weight`` and would add search errors."""
    search = model.chosen_search() if isinstance(model, Transcriber) else None
    if not isinstance(model, Transcriber) or not isinstance(search, BeamSearch):
        yield
        return
    own, model.beam = model.beam, search.pruning.beam
    try:
        yield
    finally:
        model.beam = own


@contextlib.contextmanager
def decoding(
    model: Decoder, lm_weight: Values, insertion_penalty: Values, n_best: int | None
) -> Iterator[Decoding]:
    """Within the block, ``model`` searches with the listed weights that are nearest to its own."""
    asked = {"lm_weight": lm_weight, "insertion_penalty": insertion_penalty, "n_best": n_best}
    named = " ".join(f"{name}={value}" for name, value in asked.items() if value is not None)
    if not named:
        yield Decoding(model.recognitions)
        return
    kind = type(model).__name__
    if not isinstance(model, SentenceDecoder):
        raise InputError(f"{named} needs a model of continuous speech, not a {kind}.")
    own = Weights(model.lm_weight, model.insertion_penalty)
    weights = _listed("lm_weight", lm_weight, own.lm_weight, positive=True)
    penalties = _listed("insertion_penalty", insertion_penalty, own.insertion_penalty, signed=True)
    grid = [*itertools.starmap(Weights, itertools.product(weights, penalties))]
    searched = min(grid, key=lambda x: (abs(x[0] - own[0]), abs(x[1] - own[1])))
    how, grid = model.recognitions, grid * (len(grid) > 1)
    if grid or n_best is not None:
        if not isinstance(model, Transcriber):
            raise InputError(f"{named} needs a Transcriber's lattices, but got a {kind}.")
        size = 0 if n_best is None else check_count("n_best", n_best)
        how = functools.partial(model.with_alternatives, n_best=size, rescored=grid)
    if grid:
        log.info("Searching with lm_weight=%g and insertion_penalty=%g, and rescoring.", *searched)
    with _same_beam(model) if searched[0] < own[0] else contextlib.nullcontext():
        model.set_weights(*searched)
        try:
            yield Decoding(how, grid)
        finally:
            model.set_weights(*own)
