"""The exception for invalid input, and shared argument checks."""

import difflib
import importlib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """An argument, a setting or a file is wrong. The message names it and says what to do."""


def check_count(name: str, value: object, *, minimum: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_number(
    name: str,
    value: object,
    *,
    positive: bool = False,
    signed: bool = False,
    maximum: float = math.inf,
) -> float:
    """Return ``value`` if it is a finite number of at least 0 and at most ``maximum``.
    ``positive`` excludes 0, and ``signed`` removes the lower bound."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    large_enough = signed or number > 0 or (number == 0 and not positive)
    if not (math.isfinite(number) and large_enough and number <= maximum):
        lower = "that is finite" if signed else "above 0" if positive else "of at least 0"
        upper = f" and at most {maximum:g}" if maximum < math.inf else ""
        raise InputError(f"{name} must be a number {lower}{upper}, not {value!r}.")
    return number


def check_flag(name: str, value: object) -> bool:
    """Return ``value`` if it is a boolean. The text "no" would otherwise count as true."""
    if not isinstance(value, bool) and getattr(getattr(value, "dtype", None), "kind", "") != "b":
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def check_indices(name: str, values: Any, stop: Any, start: int = 0) -> None:
    """Raise ``InputError`` unless ``start <= values < stop`` everywhere."""
    if (outside := (values < start) | (values >= stop)).any():
        raise InputError(f"its {name} hold {int(values[outside][0])}, which is out of range.")


def nearest(name: object, valid: Iterable[str]) -> str:
    """A "Did you mean" hint for a message, or "" if no valid name is close to ``name``."""
    close = difflib.get_close_matches(str(name).lower(), list(valid), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def import_extra(module: str, extra: str) -> Any:
    """Import a module that only one of hmmtorch's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(missing_extra(extra)) from error


def missing_extra(extra: str) -> str:
    return f"This needs the {extra} extra. Run: pip install 'hmmtorch[{extra}]'"


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        listed, hint = ", ".join(choices), nearest(value, choices)
        raise InputError(f"{name} must be one of {listed}, not {value!r}.{hint}")
    return value
