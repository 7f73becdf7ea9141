"""``hmmtorch align``."""

from collections import Counter
from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file
from hmmtorch.errors import InputError


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_checkpoint
    from hmmtorch.workflows import align

    results = align(*read_checkpoint(config), output=output, cache=config.cache)
    n_done = sum(row.times is not None for row in results)
    print(f"Aligned {n_done} of {len(results)} recordings.")
    if statuses := Counter(row.status for row in results if row.status != "ok"):
        counts = ", ".join(f"{n} {status}" for status, n in statuses.items())
        print(f"{counts}. See the status column of alignments.csv.")
    if not n_done:
        raise InputError(f"No recording in {config.input} could be aligned.")
    show_file("Words", output / "words.ctm")
    show_file("TextGrids", output / "textgrids")
