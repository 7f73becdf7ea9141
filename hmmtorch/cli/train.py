"""``hmmtorch train``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file, show_results


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment, suit_to_sentences
    from hmmtorch.workflows import train

    config, _ = suit_to_sentences(config, output)
    corpus_name, folds, model, recipe, options = read_experiment(config, output)
    system = train(folds, model, recipe, **options)
    show_results({f"{recipe.name.upper()} on {corpus_name}": system.results})
    show_file("Model", output / "model.safetensors")
