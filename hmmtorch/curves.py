"""Learning curves, logged to TensorBoard during training."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import import_extra

_writer: ContextVar[Any] = ContextVar("writer", default=None)
_stages: ContextVar[tuple[str, ...]] = ContextVar("stages", default=())


@contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def log_to_tensorboard(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Within the block, every EM iteration and discriminative epoch is logged to ``folder``."""
    import_extra("tensorboard", "tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    if not ProcessGroup.current().is_main:
        yield
        return
    with SummaryWriter(os.fspath(folder), max_queue=1) as writer, _set(_writer, writer):
        yield


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Within the block, add ``name`` to the prefix of the curves' tags. "" adds nothing."""
    with _set(_stages, (*_stages.get(), *filter(None, [name]))):
        yield


def record(step: int, **values: float | None) -> None:
    for name, value in values.items() if (writer := _writer.get()) else ():
        if value is not None:
            writer.add_scalar("/".join([*_stages.get(), name]), value, step)
