"""``hmmtorch reproduce``."""

import itertools
from pathlib import Path
from typing import Any, cast

from hydra import compose
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from hmmtorch.cli.mistakes import explain
from hmmtorch.cli.summary import show_file, show_section
from hmmtorch.errors import InputError


def _string_list(name: str, value: Any) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list) or not all(isinstance(item, str) for item in values):
        raise InputError(f"{name} must be a string or a list of strings, not {value!r}.")
    return values


def _grid(tune: dict[str, list[Any]]) -> dict[str, list[str]]:
    """The overrides for each point of the grid ``tune``, keyed by a short label."""
    grid = {}
    for values in itertools.product(*tune.values()):
        point = dict(zip(tune, values, strict=True))
        label = ", ".join(f"{key.split('.')[-1]}={x}" for key, x in point.items())
        grid[label] = [f"{key}={x}" for key, x in point.items()]
    return grid


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_data, read_model, read_options, read_recipe
    from hmmtorch.workflows import Row, Setup, Table, reproduce

    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    paper, common = settings["paper"], _string_list("overrides", settings["overrides"])
    only = settings["only"]
    names = list(paper["tables"]) if only is None else _string_list("only", only)
    if not names or set(names) - set(paper["tables"]):
        valid = ", ".join(paper["tables"])
        raise InputError(f"only must list one or more of {valid}, not {names}.")
    options, (corpus_name, folds) = read_options(config, output), read_data(config)

    def read_row(row: dict[str, Any]) -> Row:
        setups = {}
        for name, tuned in _grid(row.get("tune", {})).items():
            try:
                job = compose("train", [*row["base"], *common, *row.get("set", []), *tuned])
            except HydraException as error:
                reason = explain(error, "train")
                raise InputError(f"In the row {row['name']!r}, {reason}") from error
            segmented = row.get("segmented", False)
            setups[name] = Setup(read_model(job, folds), read_recipe(job), segmented)
        return Row(row["name"], setups, row.get("published"), row.get("against"))

    def read_table(table: dict[str, Any]) -> Table:
        base = {"base": table.get("base", paper["base"])}
        rows = [read_row(base | row) for row in table["rows"]]
        return Table(table["title"], rows, table.get("rejection", False))

    tables = [read_table(paper["tables"][name]) for name in dict.fromkeys(names)]
    result = reproduce(folds, tables, title=f"{paper['title']} on {corpus_name}", **options)
    for section in result.sections:
        show_section(section)
    print(*result.notes, sep="\n")
    show_file("Report", output / "report.html")
