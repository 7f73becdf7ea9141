"""From the configuration that the training commands share to the library's arguments."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from hmmtorch import workflows
from hmmtorch.data import Fold, split_corpus, with_segments
from hmmtorch.data.locations import user_path
from hmmtorch.distributed import join_team
from hmmtorch.errors import check_count
from hmmtorch.models import Classifier, load
from hmmtorch.training import Recipe
from hmmtorch.workflows.builders import Builder

log = logging.getLogger(__name__)


class Experiment(NamedTuple):
    corpus_name: str
    folds: list[Fold]
    model: Builder | Classifier
    recipe: Recipe
    options: dict[str, Any]


def _build(config: Any, **arguments: Any) -> Any:
    return instantiate(config, _convert_="all", **arguments)


def read_options(config: DictConfig, output: Path) -> dict[str, Any]:
    return {
        "output": output,
        "device": join_team(workflows.choose_device(config.device)),
        "seed": check_count("seed", config.seed, minimum=0),
        "cache": config.cache,
    }


def read_data(config: DictConfig) -> tuple[str, list[Fold]]:
    """The corpus's name, and its folds."""
    data: Any = OmegaConf.to_container(config.data, resolve=True)
    split = {name: data.pop(name) for name in ("split", "test_fraction", "n_folds")}
    split["seed"] = check_count("split_seed", data.pop("split_seed"), minimum=0)
    segments = data.pop("segments")
    corpus = _build(data)
    if segments is not None:
        corpus = with_segments(corpus, segments, encoding=data.get("encoding"))
    return corpus.name, split_corpus(corpus, **split)


def read_recipe(config: DictConfig) -> Recipe:
    return _build(config.train)


def read_model(config: DictConfig, folds: list[Fold]) -> Builder:
    rate = config.features.sample_rate
    if rate == "auto":
        rate = workflows.choose_sample_rate(list({u: 0 for fold in folds for u in fold.train}))
    parts = {"durations": _build(config.durations), "rejector": _build(config.rejection)}
    return _build(config.model, _partial_=True)(_build(config.features, sample_rate=rate), **parts)


def read_experiment(config: DictConfig, output: Path) -> Experiment:
    options, recipe = read_options(config, output) | {"adapt": config.adapt}, read_recipe(config)
    name, folds = read_data(config)
    if config.init is None:
        return Experiment(name, folds, read_model(config, folds), recipe, options)
    log.info("The model and its front end come from %s.", config.init)
    return Experiment(name, folds, load(user_path(config.init)), recipe, options)
