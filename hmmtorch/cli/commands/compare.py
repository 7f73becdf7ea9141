"""``hmmtorch compare``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf

from hmmtorch.cli.composing import explain_choices
from hmmtorch.cli.summary import show_file, show_results, show_section
from hmmtorch.cli.sweeps import key_of
from hmmtorch.errors import InputError

if TYPE_CHECKING:
    from hmmtorch.workflows.comparing import Comparison

_FOR_CHECKPOINTS = "input", "encoding", "noise", "snr"
_ALWAYS_USED = "checkpoints", "device", "seed", "threads", "plugins", "cache", "adapt"


def _applies(override: str, config: DictConfig) -> bool:
    parent, _, leaf = key_of(override).rpartition(".")
    node = OmegaConf.select(config, parent)
    return isinstance(node, DictConfig) and leaf in node


def system_configs(config: DictConfig, config_name: str, given: Sequence[str]) -> list[DictConfig]:
    """One configuration per entry of ``systems``, composed with that entry as ``train=``.

    A ``train.*`` override in ``given`` applies to every system that has that key.
    """
    if config.get("systems") is None:
        return [config]
    if not isinstance(config.systems, ListConfig) or not config.systems:
        raise InputError(
            f"systems must be a non-empty list, such as [ml,mmi,mce], not {config.systems!r}."
        )
    settings = [x for x in given if key_of(x).startswith("train.")]
    common = [x for x in given if x not in settings and key_of(x) != "train"]
    configs, used = [], set()
    for name in config.systems:
        overrides = [*common, f"train={name}"]
        base = compose(config_name, overrides)
        applicable = [x for x in settings if _applies(x, base)]
        used.update(applicable)
        forced = [x if x.startswith("~") else f"++{x.lstrip('+')}" for x in applicable]
        configs.append(compose(config_name, overrides + forced) if forced else base)
    if unused := [x for x in settings if x not in used]:
        raise InputError(
            f"None of systems={config.systems} has the setting {key_of(unused[0])}. Remove it, or "
            "add a system that has it."
        )
    return configs


def scores_checkpoints(config: DictConfig, given: Sequence[str]) -> bool:
    """Return True if saved models are to be compared. Raise for a setting that would be ignored."""
    if config.checkpoints is None:
        for key in (x for x in _FOR_CHECKPOINTS if config[x] is not None):
            raise InputError(
                f"{key} is for saved models. Add checkpoints=[FILE,FILE], or unset it."
            )
        return False
    if not isinstance(config.checkpoints, ListConfig) or len(config.checkpoints) < 2:
        raise InputError(
            f"checkpoints must be a list of two or more files, not {config.checkpoints}."
        )
    useful = *_FOR_CHECKPOINTS, *_ALWAYS_USED, *["data"] * (config.input is None)
    for key in (x for x in map(key_of, given) if x.partition(".")[0] not in useful):
        raise InputError(f"{key} has no effect on saved models. Unset it, or unset checkpoints.")
    return True


def _names(paths: Sequence[str]) -> list[str]:
    """A name for each checkpoint: its path, without the start and end that all the paths share."""
    parts = [Path(x).absolute().with_suffix("").parts for x in paths]
    if len({*parts}) < len(parts):
        return [f"model{number}" for number in range(1, len(parts) + 1)]
    for side, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while min(map(len, parts)) > 1 and len({x[side] for x in parts}) == 1:
            parts = [x[rest] for x in parts]
    names = ["_".join(x).replace("..", "up") for x in parts]
    return names if len({*names}) == len(names) else [f"{x}_{n}" for n, x in enumerate(names, 1)]


def _saved(config: DictConfig, output: Path) -> tuple[str, "Comparison"]:
    from hmmtorch.cli.experiment import read_data, read_input, read_saved_model
    from hmmtorch.workflows import compare_models

    paths = [*map(str, config.checkpoints)]
    models = {x: read_saved_model(config, y) for x, y in zip(_names(paths), paths, strict=True)}
    if config.input is not None:
        name, utterances = str(config.input), read_input(config, next(iter(models.values())))
    elif "data" in (key_of(x).partition(".")[0] for x in HydraConfig.get().overrides.task):
        name, (fold, *others) = read_data(config)
        if others:
            raise InputError("data.split=speaker needs training. Give the saved models a test set.")
        utterances = fold.test
    else:
        raise InputError("Add input=... to the command, or data=... to use a corpus's test set.")
    options = {key: config[key] for key in ("cache", "adapt", "noise", "snr", "seed")}
    return name, compare_models(models, utterances, corpus_name=name, output=output, **options)


def _trained(config: DictConfig, output: Path) -> tuple[str, "Comparison"]:
    from hmmtorch.cli.experiment import read_experiment, read_recipe, tensorboard_logging
    from hmmtorch.workflows import compare

    hydra = HydraConfig.get()
    configs = system_configs(config, str(hydra.job.config_name), hydra.overrides.task)
    explain_choices(config.systems)
    recipes = [read_recipe(part) for part in configs]
    name, folds, model, recipe, options = read_experiment(configs[0], output)
    if config.systems is None:
        recipes.insert(0, replace(recipe, name="ml", discriminative=None, hybrid=None))
    with tensorboard_logging(config, output):
        return name, compare(folds, model, recipes, corpus_name=name, **options)


def run(config: DictConfig, output: Path) -> float | None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.evaluation.report import differences, system_title, verdict

    corpus_name, comparison = (_trained if config.checkpoints is None else _saved)(config, output)
    systems, rows = comparison.systems, comparison.predictions
    print(f"\nResults on {corpus_name}:")
    show_results({system_title(name, systems): system.results for name, system in systems.items()})
    show_section(differences(rows, comparison.pairs)._replace(title=""))
    print(*(verdict(rows, *pair) for pair in comparison.pairs), sep="\n")
    show_file("Report", output / "report.html")
    return [*systems.values()][-1].results.validation_error
