"""Dividing a frame's features among codebooks, by the names that a front end gives them."""

from collections.abc import Sequence

from hmmtorch.errors import InputError, check_choice

Columns = Sequence[Sequence[str | int]]


def stream_columns(streams: Columns | None, kinds: Sequence[str]) -> list[list[int]]:
    """The features of each stream, which lists positions or kinds. By default, one has them all."""
    if streams is None:
        return [list(range(len(kinds)))]
    nested = isinstance(streams, list | tuple) and all(isinstance(x, list | tuple) for x in streams)
    if not (nested and streams and all(streams)):
        raise InputError(f"streams must be a list of lists of features, not {streams!r}.")

    def columns(name: str | int) -> list[int]:
        if found := [index for index, kind in enumerate(kinds) if name in (index, kind)]:
            return found
        raise InputError(
            f"streams names {name!r}, but the features are 0 to {len(kinds) - 1}, of the kinds "
            f"{', '.join(dict.fromkeys(kinds))}."
        )

    return [[index for name in stream for index in columns(name)] for stream in streams]


def distance_groups(distance: str, kinds: Sequence[str]) -> list[str | int]:
    """The ``groups`` of a ``Codebook``, for a named distance."""
    check_choice("distance", distance, ("by_kind", "multi_feature", "standardized", "euclidean"))
    if distance == "euclidean":
        return [0] * len(kinds)
    groups: list[str | int] = list(range(len(kinds)))
    for index, kind in enumerate(kinds):
        if kind.endswith("spectrum") and distance != "standardized":
            groups[index] = kind if distance == "by_kind" else "spectrum"
    return groups
