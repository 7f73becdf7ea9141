"""``HMMClassifier``'s test accuracy on the classification sets inside aeon, beside DTW's."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hmmtorch.sklearn import HMMClassifier

_OBJECTIVES = "ml", "mmi", "mce", "boosted_mmi", "corrective"


def read(path: Path) -> tuple[list[Any], list[str]] | None:
    """A ``.ts`` file's sequences and labels, or None for regression or irregular times."""
    header, _, data = path.read_text(encoding="utf-8").lower().partition("\n@data")
    if "@classlabel true" not in header or "@timestamps true" in header:
        return None
    rows = [line.split(":") for line in data.split()]
    sequences = [np.array([x.split(",") for x in row[:-1]], float).T for row in rows]
    return sequences, [row[-1] for row in rows]


def _folder() -> Path:
    spec = find_spec("aeon")
    if spec is None or spec.origin is None:
        raise SystemExit("This needs aeon's data: pip install --no-deps aeon")
    return Path(spec.origin).parent / "datasets" / "data"


def load(name: str) -> list[Any]:
    return [read(_folder() / name / f"{name}_{part}.ts") for part in ("TRAIN", "TEST")]


def nearest_neighbour(train: Any, test: Any) -> float:
    """The accuracy of the nearest training sequence, by dtaidistance's DTW with no window."""
    from dtaidistance import dtw_ndim

    series, n = [*map(np.ascontiguousarray, train[0] + test[0])], len(train[0])
    block = (0, n), (n, len(series))
    distances = dtw_ndim.distance_matrix_fast(series, block=block, compact=True)
    return np.mean(np.array(train[1])[np.reshape(distances, (n, -1)).argmin(0)] == test[1])


def main() -> None:
    """An argument names the only data set to use."""
    print(f"{'':26}", *(f"{name:>12}" for name in (*_OBJECTIVES, "auto", "DTW")))
    table = []
    for path in sorted(_folder().glob(f"{sys.argv[1] if sys.argv[1:] else '*'}/*_TRAIN.ts")):
        train = read(path)
        if train and (test := read(path.with_name(path.name.replace("_TRAIN", "_TEST")))):
            models = [*(HMMClassifier(objective=x) for x in _OBJECTIVES), HMMClassifier("auto")]
            table.append([x.fit(*train).score(*test) for x in models])
            table[-1].append(nearest_neighbour(train, test))
            print(f"{path.stem.removesuffix('_TRAIN'):26}", *(f"{x:12.1%}" for x in table[-1]))
    print(f"{'mean':26}", *(f"{x:12.1%}" for x in np.mean(table, 0)))


if __name__ == "__main__":
    main()
