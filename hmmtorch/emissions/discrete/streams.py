"""Assigning features to codebook streams, by index or by the front end's feature kinds."""

from collections.abc import Sequence

from hmmtorch.errors import InputError, check_choice

Columns = Sequence[Sequence[str | int]]


def stream_columns(streams: Columns | None, kinds: Sequence[str]) -> list[list[int]]:
    """Resolve each stream's indices or kinds to indices. By default, one stream has them all."""
    if streams is None:
        return [list(range(len(kinds)))]
    nested = isinstance(streams, list | tuple) and all(isinstance(x, list | tuple) for x in streams)
    if not (nested and streams and all(streams)):
        raise InputError(f"streams must be a list of lists of features, not {streams!r}.")

    def columns(name: str | int) -> list[int]:
        if found := [index for index, kind in enumerate(kinds) if name in (index, kind)]:
            return found
        raise InputError(
            f"streams contains {name!r}, but each entry must be a feature index from 0 to "
            f"{len(kinds) - 1} or one of the kinds {', '.join(dict.fromkeys(kinds))}."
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
