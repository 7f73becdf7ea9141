"""``hmmtorch compare``."""

from dataclasses import replace
from pathlib import Path

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf

from hmmtorch.cli.summary import show_file, show_results
from hmmtorch.errors import InputError


def _configs(config: DictConfig) -> list[DictConfig]:
    """The command's configuration under each of ``systems``, as its ``train`` option.

    A setting of ``train`` applies to every system that has it.
    """
    if not isinstance(config.systems, ListConfig):
        raise InputError(f"systems must be a list, such as [ml,mmi,mce], not {config.systems!r}.")
    given = {x: x.partition("=")[0].lstrip("+~") for x in HydraConfig.get().overrides.task}
    common = [x for x, key in given.items() if key != "train" and not key.startswith("train.")]
    unused = {x: key for x, key in given.items() if key.startswith("train.")}
    own_settings, configs = dict(unused), []
    for name in config.systems:
        plain = compose("compare", [*common, f"train={name}"])

        def fits(setting: str, plain: DictConfig = plain) -> bool:
            parent, _, leaf = own_settings[setting].rpartition(".")
            node = OmegaConf.select(plain, parent)
            return isinstance(node, DictConfig) and (leaf in node or setting.startswith("+"))

        own = [f"++{x.lstrip('+')}" if x[0] != "~" else x for x in filter(fits, own_settings)]
        unused = {x: key for x, key in unused.items() if not fits(x)}
        configs.append(compose("compare", [*common, f"train={name}", *own]))
    if unused:
        raise InputError(f"None of the systems has the setting {next(iter(unused.values()))}.")
    return configs


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment, read_recipe
    from hmmtorch.workflows import compare

    corpus_name, folds, model, recipe, options = read_experiment(config, output)
    recipes = [replace(recipe, name="ml", gradient=None), recipe]
    if config.systems is not None:
        recipes = [read_recipe(part) for part in _configs(config)]
    systems, tests = compare(folds, model, recipes, corpus_name=corpus_name, **options)
    print(f"\nResults on {corpus_name}:")
    show_results({name.upper(): system.results for name, system in systems.items()})
    for name, test in tests.items():
        print(f"Against {recipes[0].name.upper()}, {name.upper()} {test}")
    show_file("Report", output / "report.html")
