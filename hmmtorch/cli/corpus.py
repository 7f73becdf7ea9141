"""Reading a configuration's corpus once, even if it is needed before the job to choose a recipe."""

import json
import logging
import logging.handlers
from typing import TYPE_CHECKING, Any, cast

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

if TYPE_CHECKING:
    from hmmtorch.data import Corpus

SPLIT = "split", "test_fraction", "n_folds"
_NOT_FOR_READERS = *SPLIT, "split_seed", "validation", "validation_fraction", "train_fraction"

ahead: dict[str, tuple["Corpus", list[logging.LogRecord]]] = {}
"""Maps ``corpus_key`` to the corpus from ``read_ahead``, and the messages for its job to log."""


def _settings(config: DictConfig) -> dict[str, Any]:
    data = cast(dict[str, Any], OmegaConf.to_container(config.data, resolve=True))
    return {name: value for name, value in data.items() if name not in _NOT_FOR_READERS}


def corpus_key(config: DictConfig) -> str:
    return json.dumps(_settings(config), sort_keys=True)


def read_corpus(config: DictConfig) -> "Corpus":
    from hmmtorch.data import with_phones, with_segments
    from hmmtorch.data.locations import user_path

    if found := ahead.pop(corpus_key(config), None):
        for record in found[1]:
            logging.getLogger(record.name).handle(record)
        return found[0]
    data, names = _settings(config), ("segments", "phones", "lexicon", "language_model")
    files = {name: user_path(x) for name in names if (x := data.pop(name)) is not None}
    corpus, encoding = instantiate(data, _convert_="all"), data.get("encoding")
    for name, add in {"segments": with_segments, "phones": with_phones}.items():
        if name in files:
            corpus = add(corpus, files.pop(name), encoding=encoding)
    return corpus._replace(language=corpus.language._replace(encoding=encoding, **files))


def read_ahead(config: DictConfig) -> "Corpus":
    """Read the corpus before its job has a log, and keep both it and its messages for that job."""
    logger, messages = logging.getLogger("hmmtorch"), logging.handlers.BufferingHandler(1 << 30)
    level, propagates = logger.level, logger.propagate
    ahead.clear()
    try:
        logger.addHandler(messages)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        corpus = read_corpus(config)
    finally:
        logger.removeHandler(messages)
        logger.setLevel(level)
        logger.propagate = propagates
    ahead[corpus_key(config)] = corpus, messages.buffer
    return corpus
