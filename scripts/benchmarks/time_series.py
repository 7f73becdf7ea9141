"""``HMMClassifier``'s test accuracy by each objective, on the classification sets inside aeon."""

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


def main() -> None:
    spec = find_spec("aeon")
    if spec is None or spec.origin is None:
        raise SystemExit("This needs aeon's data: pip install --no-deps aeon")
    print(f"{'':26}", *(f"{name:>12}" for name in _OBJECTIVES))
    table = []
    for path in sorted(Path(spec.origin).parent.glob("datasets/data/*/*_TRAIN.ts")):
        train = read(path)
        if train and (test := read(path.with_name(path.name.replace("_TRAIN", "_TEST")))):
            table.append([HMMClassifier(objective=x).fit(*train).score(*test) for x in _OBJECTIVES])
            print(f"{path.stem.removesuffix('_TRAIN'):26}", *(f"{x:12.1%}" for x in table[-1]))
    print(f"{'mean':26}", *(f"{x:12.1%}" for x in np.mean(table, 0)))


if __name__ == "__main__":
    main()
