"""Choosing the recipe for sentences while Hydra composes a configuration.

Every configuration comes through the loader, so what is printed, checked, recorded and run is the
same, and the chosen recipe's keys can be overridden like any others.
"""

import contextlib
import logging
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.cli import corpus
from hmmtorch.cli.sweeps import choices_of, key_of
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_FOR_SENTENCES = {None: "continuous", "pretrained": "pretrained_sentences"}
_ARE_SENTENCES = "an4", "mini_librispeech"  # Reading them could start a download.
_MAY_BE_SENTENCES = "folder", "manifest", "kaldi", "phones", "festvox_ru"
_RECIPE_KEYS = "model.", "features.", "train."
# The discriminative options of `train` whose settings were chosen for each recipe.
_SUITED = {
    "continuous": ("mmi", "sequence_mmi"),
    "an4": ("mmi", "sequence_mmi"),
    "large_vocabulary": ("mmi", "boosted_mmi", "sequence_mmi"),
    "hybrid": ("mmi", "ce"),
    "pretrained": ("mmi",),
    "pretrained_sentences": ("mmi",),
}


def _is_hydras(override: str) -> bool:
    return key_of(override).startswith(("hydra.", "hydra/"))


class RecipeLoader(ConfigLoaderImpl):
    """Adds an ``experiment`` for sentences, if the labels are sentences and no model was chosen."""

    def __init__(self, config_search_path: ConfigSearchPath) -> None:
        super().__init__(config_search_path)
        self._has_sentences: dict[str, bool] = {}
        corpus.ahead.clear()

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
    ) -> DictConfig:
        load, experiment = super().load_configuration, None
        try:
            config = load(config_name, overrides, run_mode, **options)
        except ConfigCompositionException:  # The key may exist only in the sentence recipe,
            if run_mode == RunMode.MULTIRUN:  # or only in the options of a swept group.
                with contextlib.suppress(ConfigCompositionException):
                    return self._as_first_job(config_name, overrides)
            with contextlib.suppress(ConfigCompositionException, OmegaConfBaseException):
                others = [x for x in overrides if not key_of(x).startswith(_RECIPE_KEYS)]
                first_job = load(config_name, [x[0] for x in choices_of(others)], RunMode.RUN)
                experiment = self._experiment(first_job, overrides)
            if not experiment:
                raise
        else:
            # The job will report an unreadable corpus. In a sweep, each job chooses for itself.
            with contextlib.suppress(HydraException, OmegaConfBaseException, InputError, OSError):
                if run_mode == RunMode.RUN:
                    experiment = self._experiment(config, overrides)
            if not experiment:
                return config
        others = [x for x in overrides if key_of(x) != "experiment"]
        config = load(config_name, [*others, f"experiment={experiment}"], run_mode, **options)
        config.hydra.overrides.task = [x for x in overrides if not _is_hydras(x)]
        return config

    def _as_first_job(self, config_name: str | None, overrides: list[str]) -> DictConfig:
        typed = [x for x in overrides if not _is_hydras(x)]
        first = [*filter(_is_hydras, overrides), *(x[0] for x in choices_of(typed))]
        config = self.load_configuration(config_name, first, RunMode.RUN)
        config.hydra.overrides.task = typed
        return config

    def _experiment(self, config: DictConfig, overrides: list[str]) -> str | None:
        choices, keys = config.hydra.runtime.choices, set(map(key_of, overrides))
        named = choices.get("experiment") or ("null" if "experiment" in keys else None)
        if keys & {"model", "init", "checkpoints"} or named not in _FOR_SENTENCES:
            return None
        kind, data = choices.get("data"), config.data
        unsure = kind in _MAY_BE_SENTENCES
        if kind in _ARE_SENTENCES or (unsure and (data.lexicon or data.language_model)):
            return _FOR_SENTENCES[named]
        if not unsure or OmegaConf.missing_keys(data):
            return None
        if (key := corpus.corpus_key(config)) not in self._has_sentences:
            self._has_sentences[key] = _has_sentences(config)
        return _FOR_SENTENCES[named] if self._has_sentences[key] else None


def _has_sentences(config: DictConfig) -> bool:
    from hmmtorch.cli.plugins import import_plugins
    from hmmtorch.data.formats.files import nfc
    from hmmtorch.data.utterance import are_sentences

    import_plugins(config.plugins)
    found = corpus.read_ahead(config)
    in_classes = config.hydra.runtime.choices["data"] == "folder" and all(
        str(u.label) in map(nfc, u.path.parent.parts) for u in found.train
    )
    return any(found.language[:2]) or (are_sentences(found.train) and not in_classes)


def explain_choices(systems: list[str] | None = None) -> None:
    """Log a recipe that was chosen automatically, and warn of any of ``systems`` whose settings
    were not chosen for the recipe. By default, the one system is the job's ``train``."""
    hydra = HydraConfig.get()
    experiment, given = hydra.runtime.choices.get("experiment"), hydra.overrides.task
    if experiment in _FOR_SENTENCES.values() and f"experiment={experiment}" not in given:
        log.info("The labels are sentences, so experiment=%s is used.", experiment)
    suited = _SUITED.get(str(experiment), ())
    for name in systems or [hydra.runtime.choices["train"]]:
        if suited and name not in ("ml", *suited):
            log.warning(
                "train=%s has no settings for experiment=%s, so its epochs and learning rate may "
                "not suit. Tune train.discriminative with data.validation=true, or use train=%s.",
                *(name, experiment, suited[0]),
            )
