"""``hmmtorch score``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file, show_results
from hmmtorch.errors import InputError

_ROWS_SHOWN = 10


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.data import find_recordings
    from hmmtorch.data.locations import user_path
    from hmmtorch.distributed import join_team
    from hmmtorch.models import load
    from hmmtorch.workflows import choose_device, score

    model = load(user_path(config.checkpoint), device=join_team(choose_device(config.device)))
    if config.threshold is not None:
        if getattr(model, "rejector", None) is None:
            raise InputError("threshold needs a model that was trained with a rejection= option.")
        model.rejector.threshold = config.threshold
    vocabulary = [str(label) for label in getattr(model, "labels", [])]
    utterances = find_recordings(config.input, vocabulary=vocabulary, encoding=config.encoding)
    results = score(model, utterances, output=output, cache=config.cache, adapt=config.adapt)
    scored = [row for row in results.predictions if row.predicted is not None]
    for row in scored if len(scored) <= _ROWS_SHOWN else ():
        verdict = ", rejected" if row.status == "rejected" else ""
        print(f"{row.path}: {row.predicted} ({row.confidence:.2f}){verdict}")
    print(f"Scored {len(scored)} of {len(utterances)} recordings.")
    show_results({str(config.input): results})
    show_file("Predictions", output / "predictions.csv")
    if not scored:
        raise InputError(f"No recording in {config.input} could be scored.")
