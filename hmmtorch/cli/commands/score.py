"""``hmmtorch score``."""

import math
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_error_rates, show_file, show_results
from hmmtorch.errors import InputError, check_number

_ROWS_SHOWN = 10
_DECODING_KEYS = "lm_weight", "insertion_penalty", "beam", "max_active", "language_model"
_OPTIONS = "cache", "adapt", "noise", "snr", "seed", "n_best", "lexicon", *_DECODING_KEYS[:2]


def _apply_decoding_settings(model: Any, config: DictConfig) -> None:
    from hmmtorch.decoding import LanguageModel
    from hmmtorch.models import SentenceDecoder, TemplateTranscriber, Transcriber

    for name in (x for x in _DECODING_KEYS if config[x] is not None):
        kind, which = SentenceDecoder, "of continuous speech"
        if name in ("max_active", "language_model"):
            kind, which = Transcriber, "trained with model=transcriber"
        if not isinstance(model, kind):
            raise InputError(
                f"{name}={config[name]} needs a model {which}, but {config.checkpoint} holds a "
                f"{type(model).__name__}."
            )
    if config.threshold is not None:
        if getattr(model, "rejector", None) is None:
            raise InputError(
                f"threshold={config.threshold} needs a model with a rejector, but "
                f"{config.checkpoint} has none. Train with rejection=score or rejection=margin."
            )
        model.rejector.threshold = config.threshold
    if isinstance(model, Transcriber):
        model.beam = model.beam if config.beam is None else config.beam
        model.max_active = model.max_active if config.max_active is None else config.max_active
        model.beam_search()  # Validates the two settings before any audio is read.
        if (path := config.language_model) is not None:
            model.set_language_model(LanguageModel.read(path, encoding=config.encoding))
    elif isinstance(model, TemplateTranscriber) and config.beam is not None:
        model.beam = None if config.beam == math.inf else check_number("beam", config.beam)


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_checkpoint
    from hmmtorch.workflows import score
    from hmmtorch.workflows.lexicons import with_lexicon

    model, utterances = read_checkpoint(config)
    if config.language_model is not None:  # That model may list only the new lexicon's words.
        model = with_lexicon(model, config.lexicon, to_recognize=False)
    _apply_decoding_settings(model, config)
    results = score(model, utterances, output=output, **{key: config[key] for key in _OPTIONS})
    scored = [row for row in results.predictions if row.predicted is not None]
    for row in scored if len(scored) <= _ROWS_SHOWN else ():
        verdict = ", rejected" if row.status == "rejected" else ""
        confidence = "" if row.confidence is None else f" ({row.confidence:.2f})"
        print(f"{row.path}: {row.predicted}{confidence}{verdict}")
    print(f"Scored {len(scored)} of {len(utterances)} recordings.")
    show_results({str(config.input): results})
    title = "lm_weight={:g} insertion_penalty={:g}"
    rescored = {title.format(*weights): own for weights, own in results.rescored.items()}
    show_error_rates(rescored)
    show_file("Predictions", output / "predictions.csv")
    if rescored:
        show_file("Predictions for each pair of weights", output / "rescored")
    if config.n_best is not None:
        show_file("N-best lists", output / "n_best.csv")
    if results.error_rate:
        show_file("Errors", output / "report.html")
    if any(row.words for row in scored):
        show_file("Word times and confidences", output / "words.ctm")
    if not scored:
        raise InputError(f"No recording in {config.input} could be scored.")
