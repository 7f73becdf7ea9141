"""``hmmtorch reproduce``."""

import itertools
from pathlib import Path
from typing import Any

from hydra import compose
from omegaconf import DictConfig, OmegaConf

from hmmtorch.cli.summary import show_file, show_section
from hmmtorch.errors import InputError


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_data, read_model, read_options, read_recipe
    from hmmtorch.workflows import Row, Setup, Table, reproduce

    paper: Any = OmegaConf.to_container(config.paper, resolve=True)
    options, (corpus_name, folds) = read_options(config, output), read_data(config)

    def setup(row: dict[str, Any], tuned: tuple[str, ...]) -> Setup:
        overrides = [
            *row.get("base", paper["base"]),
            *config.overrides,
            *row.get("set", []),
            *tuned,
        ]
        own = compose("train", overrides)
        return Setup(read_model(own, folds), read_recipe(own), row.get("segmented", False))

    def read_row(row: dict[str, Any]) -> Row:
        axes = ([f"{key}={x}" for x in values] for key, values in row.get("tune", {}).items())
        setups = {
            ", ".join(x.split("=")[0].split(".")[-1] + "=" + x.split("=")[1] for x in tuned): setup(
                row, tuned
            )
            for tuned in itertools.product(*axes)
        }
        return Row(row["name"], setups, row.get("published"), row.get("against"))

    names = list(paper["tables"]) if config.only is None else config.only
    names = [names] if isinstance(names, str | int) else names
    if not names or any(name not in paper["tables"] for name in names):
        raise InputError(f"only must list some of {', '.join(paper['tables'])}, not {config.only}.")
    tables = [
        Table(table["title"], list(map(read_row, table["rows"])), table.get("rejection", False))
        for table in map(paper["tables"].get, names)
    ]
    result = reproduce(folds, tables, title=f"{paper['title']} on {corpus_name}", **options)
    for section in result.sections:
        show_section(section)
    print(*result.notes, sep="\n")
    show_file("Report", output / "report.html")
