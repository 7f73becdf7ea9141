"""``hmmtorch compare``."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.cli.summary import show_file, show_results


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import read_experiment
    from hmmtorch.workflows import compare

    corpus_name, folds, model, recipe, options = read_experiment(config, output)
    recipes = [replace(recipe, name="ml", gradient=None), recipe]
    systems, tests = compare(folds, model, recipes, corpus_name=corpus_name, **options)
    print(f"\nResults on {corpus_name}:")
    show_results({name.upper(): system.results for name, system in systems.items()})
    for name, test in tests.items():
        print(f"Against ML, {name.upper()} {test}")
    show_file("Report", output / "report.html")
