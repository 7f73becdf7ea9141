"""``hmmtorch train``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.commands.align import show_alignments
from hmmtorch.cli.composing import explain_choices
from hmmtorch.cli.summary import show_file, show_results


def run(config: DictConfig, output: Path) -> float | None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment, tensorboard_logging
    from hmmtorch.workflows import align, train

    explain_choices()
    corpus_name, folds, model, recipe, options = read_experiment(config, output)
    with tensorboard_logging(config, output):
        system = train(folds, model, recipe, **options)
    show_results({f"{recipe.name.upper()} on {corpus_name}": system.results})
    show_file("Model", output / "model.safetensors")
    if config.get("align"):
        everything, folder = folds[0].train + folds[0].test, output / "aligned"
        results = align(system.trained.model, everything, output=folder, cache=config.cache)
        show_alignments(results, corpus_name, folder)
    return system.results.validation_error
