"""Phones that differ only in stress, such as AH0 and AH1."""

import re
from collections.abc import Iterable, Mapping, Sequence

_STRESSED = re.compile(r"([AEIOU][A-Z]{1,2})[012]", re.IGNORECASE)
_IPA_MARKS = "\u02c8\u02cc"


def unstressed(phone: str) -> str:
    """``phone`` without ARPAbet's stress digit or the IPA's stress mark."""
    match = _STRESSED.fullmatch(phone)
    return match[1] if match else phone.lstrip(_IPA_MARKS) or phone


def stress_families(phones: Iterable[str]) -> dict[str, list[str]]:
    """The ``phones`` that each unstressed phone stands for, in their order."""
    families: dict[str, list[str]] = {}
    for phone in phones:
        families.setdefault(unstressed(phone), []).append(phone)
    return families


def nearest_phone(phone: str, families: Mapping[str, Sequence[str]]) -> str | None:
    """The phone in :func:`stress_families` that equals ``phone``, or differs only in stress."""
    own = families.get(unstressed(phone), ())
    return phone if phone in own else max(own, key=lambda x: x.endswith("1"), default=None)
