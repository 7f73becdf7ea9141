"""Convert the commands' Hydra configuration into the library's arguments."""

import copy
import importlib.util
import inspect
import logging
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, open_dict

from hmmtorch.cli.corpus import SPLIT, read_corpus
from hmmtorch.cli.plugins import import_plugins
from hmmtorch.cli.sweeps import is_optimizing
from hmmtorch.curves import log_to_tensorboard
from hmmtorch.data import Fold, Language, Utterance, find_recordings, split_corpus, validation_fold
from hmmtorch.data.formats.arrays import decode_arrays, is_feature_file
from hmmtorch.data.formats.audio import channel_of, read_bytes
from hmmtorch.data.locations import user_path
from hmmtorch.data.splits import check_split, training_subset
from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.distributed import init_process_group
from hmmtorch.errors import InputError, check_count, check_flag, check_number, missing_extra
from hmmtorch.features import FrontEnd, ReadyFeatures
from hmmtorch.models import Decoder, Transcriber
from hmmtorch.models.checkpoint import load_with_plugins
from hmmtorch.training import Recipe
from hmmtorch.workflows import setup
from hmmtorch.workflows.builders.words import Builder

log = logging.getLogger(__name__)

_PLACEHOLDER_N_FEATURES = 2048


class Experiment(NamedTuple):
    corpus_name: str
    folds: list[Fold]
    model: Builder | Decoder
    recipe: Recipe
    options: dict[str, Any]


def _build(config: Any, **arguments: Any) -> Any:
    return instantiate(config, _convert_="all", **arguments)


def read_options(config: DictConfig, output: Path) -> dict[str, Any]:
    device = init_process_group(setup.choose_device(config.device))
    return {"output": output, "device": device, "seed": config.seed, "cache": config.cache}


def read_data(config: DictConfig) -> tuple[str, list[Fold]]:
    """The corpus's name, and its folds."""
    seed = check_count("split_seed", config.data.split_seed, minimum=0)
    corpus, split = read_corpus(config), {name: config.data[name] for name in SPLIT}
    folds, validation = split_corpus(corpus, seed=seed, **split), config.data.validation
    name, optimizing = corpus.name, is_optimizing(HydraConfig.get())
    if optimizing or (validation != "auto" and check_flag("validation", validation)):
        folds = [validation_fold(folds, config.data.validation_fraction, seed=seed)]
        name = f"the training data of {corpus.name} (validation)"
    fraction = check_number("train_fraction", config.data.train_fraction, positive=True, maximum=1)
    return name, [training_subset(fold, fraction, seed) for fold in folds]


def read_recipe(config: DictConfig) -> Recipe:
    recipe = _build(config.train)
    if getattr(recipe, "discriminative", None) and _network_is_hybrid(config):
        warnings.warn(
            f"train={recipe.name} refines the Gaussians here, and model.network is not used. The "
            "recipes that train it are experiment=hybrid's mmi and ce.",
            stacklevel=1,
        )
    return recipe


def _network_is_hybrid(config: DictConfig) -> bool:
    """Return True if ``model.network`` is for a recipe's hybrid stage, and not for the model."""
    return config.model.get("context") == "cross_word" and "network" in config.model


def _read_front_end(config: DictConfig, folds: list[Fold]) -> FrontEnd:
    if is_feature_file(first := folds[0].train[0].path):
        log.info("The features are precomputed, so the `features` settings are ignored.")
        if isinstance(columns := channel_of(folds[0].train[0].source), range):
            return ReadyFeatures(len(columns))
        return ReadyFeatures(decode_arrays(read_bytes(first), first).frames.shape[1])
    rate = config.features.sample_rate
    if rate == "auto":
        rate = setup.choose_sample_rate(list({u.path: u for x in folds for u in x.train}.values()))
    return _build(config.features, sample_rate=rate)


def _read_builder(config: DictConfig, front_end: FrontEnd, language: Language) -> Builder:
    parts = {"durations": _build(config.durations), "rejector": _build(config.rejection)}
    settings = copy.deepcopy(config.model)
    if _network_is_hybrid(config):
        with open_dict(settings):
            del settings.network
    make = _build(settings, _partial_=True)
    if "language" in inspect.signature(make).parameters:
        parts["language"] = language
    elif config.data.lexicon or config.data.language_model:
        raise InputError(
            "data.lexicon or data.language_model is set, but the chosen model uses neither. "
            "Unset them, or use experiment=continuous."
        )
    return make(front_end, **parts)


def read_model(config: DictConfig, folds: list[Fold]) -> Builder:
    return _read_builder(config, _read_front_end(config, folds), folds[0].language)


def check_experiment(config: DictConfig) -> None:
    """Validate the settings by building everything that needs no data.

    Only the device's name is checked, since the job may run on another machine.
    """
    setup.check_device_name(config.device)
    check_flag("adapt", config.adapt)
    check_flag("align", config.get("align", False))
    wants_tensorboard = check_flag("tensorboard", config.tensorboard)
    if wants_tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError(missing_extra("tensorboard"))
    check_split(*(config.data[name] for name in SPLIT))
    check_number("validation_fraction", config.data.validation_fraction, positive=True, maximum=0.5)
    check_number("train_fraction", config.data.train_fraction, positive=True, maximum=1)
    check_count("split_seed", config.data.split_seed, minimum=0)
    if config.data.validation != "auto":
        check_flag("validation", config.data.validation)
    read_recipe(config)
    if config.init is not None:
        return
    rate = config.features.sample_rate
    front_end = _build(config.features, sample_rate=setup.HIGHEST_RATE if rate == "auto" else rate)
    # The lexicon and the language model are slow to read, so only the job checks them.
    probe = copy.deepcopy(config)
    probe.data.lexicon = probe.data.language_model = None
    if probe.model.get("n_states", 0) is None:
        probe.model.n_states = 3
    try:
        _read_builder(probe, front_end, Language())
    except InputError as error:
        try:  # The data may turn out to be precomputed features of a higher dimension.
            _read_builder(probe, ReadyFeatures(_PLACEHOLDER_N_FEATURES), Language())
        except InputError:
            raise error from None


def tensorboard_logging(config: DictConfig, output: Path) -> AbstractContextManager[None]:
    return log_to_tensorboard(output / "tensorboard") if config.tensorboard else nullcontext()


def _update_language(model: Transcriber, config: DictConfig, encoding: str | None) -> None:
    lexicon, language_model = config.data.lexicon, config.data.language_model
    if lexicon and Lexicon.read(lexicon, encoding=encoding).settings() != model.lexicon.settings():
        raise InputError(
            f"data.lexicon={lexicon} differs from the lexicon in init={config.init}, which cannot "
            "be replaced. Unset data.lexicon, or train without init."
        )
    if language_model:
        model.set_language_model(LanguageModel.read(language_model, encoding=encoding))


def read_experiment(config: DictConfig, output: Path) -> Experiment:
    options, recipe = read_options(config, output) | {"adapt": config.adapt}, read_recipe(config)
    name, folds = read_data(config)
    if config.init is None:
        return Experiment(name, folds, read_model(config, folds), recipe, options)
    log.info("Loading the model and its front end from %s.", config.init)
    model = load_with_plugins(user_path(config.init), "cpu", import_plugins(config.plugins))
    if folds[0].validation:
        log.warning(
            "The validation error is invalid if %s was trained on the validation speakers. "
            "Train it with data.validation=true and the same data.split_seed.",
            config.init,
        )
    if isinstance(model, Transcriber):
        _update_language(model, config, folds[0].language.encoding)
    return Experiment(name, folds, model, recipe, options)


def read_saved_model(config: DictConfig, path: str) -> Any:
    device = init_process_group(setup.choose_device(config.device))
    return load_with_plugins(user_path(path), device, import_plugins(config.plugins))


def read_checkpoint(config: DictConfig) -> tuple[Any, list[Utterance]]:
    """Load the model and list the input recordings, for ``score`` and ``align``."""
    return (model := read_saved_model(config, config.checkpoint)), read_input(config, model)


def read_input(config: DictConfig, model: Any) -> list[Utterance]:
    vocabulary = [str(label) for label in getattr(model, "labels", [])]
    phones = getattr(model, "continuous", False) and model.edit_rules.of_phones
    pauses = model.edit_rules.pauses if phones else None
    options: dict[str, Any] = {"pauses": pauses, "encoding": config.encoding}
    precomputed = isinstance(getattr(model, "front_end", None), ReadyFeatures)
    return find_recordings(config.input, vocabulary=vocabulary, features=precomputed, **options)
