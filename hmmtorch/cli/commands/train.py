"""``hmmtorch train``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.composing import explain_choices
from hmmtorch.cli.summary import show_file, show_results


def run(config: DictConfig, output: Path) -> float | None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment, tensorboard_logging
    from hmmtorch.workflows import train

    explain_choices()
    corpus_name, folds, model, recipe, options = read_experiment(config, output)
    with tensorboard_logging(config, output):
        system = train(folds, model, recipe, **options)
    show_results({f"{recipe.name.upper()} on {corpus_name}": system.results})
    show_file("Model", output / "model.safetensors")
    return system.results.validation_error
