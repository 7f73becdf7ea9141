"""``hmmtorch align``."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file
from hmmtorch.errors import InputError


def show_alignments(results: Sequence[Any], source: str, output: Path) -> None:
    n_done = sum(row.times is not None for row in results)
    print(f"Aligned {n_done} of {len(results)} recordings.")
    if statuses := Counter(row.status for row in results if row.status != "ok"):
        counts = ", ".join(f"{n} {status}" for status, n in statuses.items())
        print(f"{counts}. See the status column of alignments.csv.")
    if not n_done:
        raise InputError(f"No recording in {source} could be aligned.")
    show_file("TextGrids and subtitles", output / "by_recording")
    show_file("Words and phones", output / "intervals.csv")


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_checkpoint
    from hmmtorch.workflows import align

    options = {key: config[key] for key in ("cache", "lexicon", "language", "guess")}
    show_alignments(align(*read_checkpoint(config), output=output, **options), config.input, output)
