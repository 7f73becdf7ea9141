"""``hmmtorch compare``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf

from hmmtorch.cli.composing import explain_choices
from hmmtorch.cli.summary import show_file, show_results
from hmmtorch.cli.sweeps import key_of
from hmmtorch.errors import InputError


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
        base = compose(config_name, [*common, f"train={name}"])
        applicable = [x for x in settings if _applies(x, base)]
        used.update(applicable)
        forced = [x if x.startswith("~") else f"++{x.lstrip('+')}" for x in applicable]
        configs.append(compose(config_name, [*common, f"train={name}", *forced]))
    if unused := [x for x in settings if x not in used]:
        raise InputError(
            f"None of systems={config.systems} has the setting {key_of(unused[0])}. Remove it, or "
            "add a system that has it."
        )
    return configs


def run(config: DictConfig, output: Path) -> float | None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment, read_recipe, tensorboard_logging
    from hmmtorch.workflows import compare

    hydra = HydraConfig.get()
    configs = system_configs(config, str(hydra.job.config_name), hydra.overrides.task)
    explain_choices(config.systems)
    recipes = [read_recipe(part) for part in configs]
    corpus_name, folds, model, recipe, options = read_experiment(configs[0], output)
    if config.systems is None:
        recipes.insert(0, replace(recipe, name="ml", discriminative=None, hybrid=None))
    with tensorboard_logging(config, output):
        comparison = compare(folds, model, recipes, corpus_name=corpus_name, **options)
    systems = comparison.systems
    print(f"\nResults on {corpus_name}:")
    show_results({name.upper(): system.results for name, system in systems.items()})
    for (baseline, name), test in comparison.pairs.items():
        print(f"Against {baseline.upper()}, {name.upper()} {test}")
    show_file("Report", output / "report.html")
    return systems[recipes[-1].name].results.validation_error
