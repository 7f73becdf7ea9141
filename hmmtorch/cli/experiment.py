"""From the configuration that ``train`` and ``compare`` share to the library's arguments."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from hmmtorch import workflows
from hmmtorch.data import Fold, split_corpus
from hmmtorch.data.locations import user_path
from hmmtorch.distributed import join_team
from hmmtorch.errors import check_count
from hmmtorch.models import Recognizer, load
from hmmtorch.training import Recipe

log = logging.getLogger(__name__)


class Experiment(NamedTuple):
    corpus_name: str
    folds: list[Fold]
    model: workflows.WordModels | Recognizer
    recipe: Recipe
    options: dict[str, Any]


def _build(config: Any, **arguments: Any) -> Any:
    return instantiate(config, _convert_="all", **arguments)


def read_experiment(config: DictConfig, output: Path) -> Experiment:
    options = {
        "output": output,
        "device": join_team(workflows.choose_device(config.device)),
        "seed": check_count("seed", config.seed, minimum=0),
        "cache": config.cache,
    }
    recipe = _build(config.train)

    data: Any = OmegaConf.to_container(config.data, resolve=True)
    split = {name: data.pop(name) for name in ("split", "test_fraction", "n_folds")}
    split["seed"] = check_count("split_seed", data.pop("split_seed"), minimum=0)
    corpus = _build(data)
    folds = split_corpus(corpus, **split)

    if config.init is not None:
        log.info("The model and its front end come from %s.", config.init)
        return Experiment(corpus.name, folds, load(user_path(config.init)), recipe, options)
    rate = config.features.sample_rate
    if rate == "auto":
        rate = workflows.choose_sample_rate(list({u: 0 for fold in folds for u in fold.train}))
    front_end = _build(config.features, sample_rate=rate)
    model = _build(config.model, _partial_=True)(front_end)
    return Experiment(corpus.name, folds, model, recipe, options)
