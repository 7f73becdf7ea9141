"""``hmmtorch report``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file, show_section
from hmmtorch.errors import InputError


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.workflows import report

    sweep = report(config.input, output=output)
    if sweep.outcomes:
        show_section(sweep.ranking())
    if (compared := sweep.by_checkpoint()).systems[1:]:
        show_section(compared.side_by_side())
    print(*sweep.verdicts(), sep="\n")
    if sweep.failed:
        show_section(sweep.failures())
    show_file("Summary", output / "summary.csv")
    show_file("Report", output / "report.html")
    if not sweep.outcomes:
        raise InputError(f"No job in {config.input} has results.")
