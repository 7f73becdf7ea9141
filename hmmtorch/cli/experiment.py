"""From the configuration that the training commands share to the library's arguments."""

import inspect
import logging
from pathlib import Path
from typing import Any, NamedTuple

from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from hmmtorch import workflows
from hmmtorch.data import (
    Corpus,
    Fold,
    Utterance,
    find_recordings,
    split_corpus,
    with_phones,
    with_segments,
)
from hmmtorch.data.arrays import decode_arrays, holds_features
from hmmtorch.data.audio import read_bytes
from hmmtorch.data.locations import user_path
from hmmtorch.data.utterance import are_sentences
from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.distributed import join_team
from hmmtorch.errors import InputError, check_count
from hmmtorch.features import FrontEnd, ReadyFeatures
from hmmtorch.models import Decoder, SentenceDecoder, Transcriber, load
from hmmtorch.training import Recipe
from hmmtorch.workflows.builders import Builder

log = logging.getLogger(__name__)

_SPLIT = "split", "test_fraction", "n_folds"
_MAY_BE_SENTENCES = "manifest", "kaldi", "an4", "phones", "festvox_ru"


class Experiment(NamedTuple):
    corpus_name: str
    folds: list[Fold]
    model: Builder | Decoder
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


def _read_corpus(config: DictConfig) -> Corpus:
    data: Any = OmegaConf.to_container(config.data, resolve=True)
    data = {name: value for name, value in data.items() if name not in (*_SPLIT, "split_seed")}
    names = "segments", "phones", "lexicon", "language_model"
    files = {name: user_path(x) for name in names if (x := data.pop(name)) is not None}
    corpus, encoding = _build(data), data.get("encoding")
    for name, add in {"segments": with_segments, "phones": with_phones}.items():
        if name in files:
            corpus = add(corpus, files.pop(name), encoding=encoding)
    return corpus._replace(language=corpus.language._replace(encoding=encoding, **files))


def read_data(config: DictConfig) -> tuple[str, list[Fold]]:
    """The corpus's name, and its folds."""
    seed = check_count("split_seed", config.data.split_seed, minimum=0)
    corpus, split = _read_corpus(config), {name: config.data[name] for name in _SPLIT}
    return corpus.name, split_corpus(corpus, seed=seed, **split)


def suit_to_sentences(config: DictConfig, output: Path) -> tuple[DictConfig, list[str]]:
    """The configuration and its overrides. If the labels are sentences and no model was chosen,
    they are those of ``experiment=continuous``."""
    hydra = HydraConfig.get()
    given, choices = list(hydra.overrides.task), hydra.runtime.choices
    chosen = {x.partition("=")[0].lstrip("+") for x in given} & {"experiment", "model", "init"}
    if chosen or choices["data"] not in _MAY_BE_SENTENCES:
        return config, given
    corpus = _read_corpus(config)
    if not (any(corpus.language[:2]) or are_sentences(corpus.train)):
        return config, given
    log.info("The labels are sentences, so this is experiment=continuous.")
    given.append("experiment=continuous")
    config = compose(hydra.job.config_name, given)
    if hydra.output_subdir:
        OmegaConf.save(config, output / hydra.output_subdir / "config.yaml")
    return config, given


def read_recipe(config: DictConfig) -> Recipe:
    return _build(config.train)


def _read_front_end(config: DictConfig, folds: list[Fold]) -> FrontEnd:
    if holds_features(first := folds[0].train[0].path):
        log.info("The features are ready-made, so the settings of `features` play no part.")
        return ReadyFeatures(decode_arrays(read_bytes(first), first).frames.shape[1])
    rate = config.features.sample_rate
    if rate == "auto":
        rate = workflows.choose_sample_rate(
            list({u.path: u for x in folds for u in x.train}.values())
        )
    return _build(config.features, sample_rate=rate)


def read_model(config: DictConfig, folds: list[Fold]) -> Builder:
    parts = {"durations": _build(config.durations), "rejector": _build(config.rejection)}
    make = _build(config.model, _partial_=True)
    if "language" in inspect.signature(make).parameters:
        parts["language"] = folds[0].language
    elif config.data.lexicon or config.data.language_model:
        raise InputError("This model uses no lexicon or language model. Try experiment=continuous.")
    return make(_read_front_end(config, folds), **parts)


def _update_language(model: Transcriber, config: DictConfig, encoding: str | None) -> None:
    lexicon, language_model = config.data.lexicon, config.data.language_model
    if lexicon and Lexicon.read(lexicon, encoding=encoding).settings() != model.lexicon.settings():
        raise InputError(f"{config.init} keeps its own lexicon, and {lexicon} differs from it.")
    if language_model:
        model.set_language_model(LanguageModel.read(language_model, encoding=encoding))


def read_experiment(config: DictConfig, output: Path) -> Experiment:
    options, recipe = read_options(config, output) | {"adapt": config.adapt}, read_recipe(config)
    name, folds = read_data(config)
    if config.init is None:
        return Experiment(name, folds, read_model(config, folds), recipe, options)
    log.info("The model and its front end come from %s.", config.init)
    model = load(user_path(config.init))
    if isinstance(model, Transcriber):
        _update_language(model, config, folds[0].language.encoding)
    return Experiment(name, folds, model, recipe, options)


def read_checkpoint(config: DictConfig) -> tuple[Any, list[Utterance]]:
    """The model and the recordings that ``score`` and ``align`` are given."""
    device = join_team(workflows.choose_device(config.device))
    model = load(user_path(config.checkpoint), device=device)
    vocabulary = [str(label) for label in getattr(model, "labels", [])]
    phones = isinstance(model, SentenceDecoder) and model.scoring.costs == "levenshtein"
    pauses = model.scoring.pauses if phones else None
    return model, find_recordings(
        config.input,
        vocabulary=vocabulary,
        pauses=pauses,
        features=isinstance(getattr(model, "front_end", None), ReadyFeatures),
        encoding=config.encoding,
    )
