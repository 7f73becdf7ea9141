"""Comparing training recipes."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hmmtorch.atomic import write_json
from hmmtorch.component import Component
from hmmtorch.data import Fold
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.evaluation import McNemar, mcnemar
from hmmtorch.evaluation.charts import Picture, line_chart
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.report import write_report
from hmmtorch.models import Decoder
from hmmtorch.training import Recipe
from hmmtorch.workflows.builders.words import Builder
from hmmtorch.workflows.example import examples
from hmmtorch.workflows.training import System, in_pooled_order, remove_resume_files, train_systems


class Comparison(NamedTuple):
    """The systems by name, and McNemar's test of each of the others against the first."""

    systems: dict[str, System]
    tests: dict[str, McNemar]

    @property
    def pairs(self) -> dict[tuple[str, str], McNemar]:
        """Internal: ``tests``, and that of each system after the second against the one before it.
        A key is the baseline's name, and the other's."""
        first, *others = self.systems
        rows = {name: system.results.predictions for name, system in self.systems.items()}
        later = {(x, y): mcnemar(rows[x], rows[y]) for x, y in itertools.pairwise(others)}
        return {(first, name): test for name, test in self.tests.items()} | later

    @property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        significance: dict[str, Any] = {}
        for (baseline, name), test in self.pairs.items():
            entry = {"test": "mcnemar", "against": baseline, **test._asdict()}
            earlier = significance.get(name)
            significance[name] = earlier | {"against_previous": entry} if earlier else entry
        return {
            "systems": {name: system.results.metrics for name, system in self.systems.items()},
            "significance": significance,
        }


def _charts(systems: dict[str, System]) -> Iterator[Picture]:
    history = next(iter(systems.values())).trained.em
    if history:
        per_frame = [total / history.n_frames for total in history]
        yield line_chart("EM", "Iteration", "Log likelihood per frame", {"training": per_frame})
    for name, (trained, _) in systems.items():
        if not trained.epochs:
            continue
        losses = {"training": [epoch.loss for epoch in trained.epochs]}
        errors = {"training": [100 * epoch.error_rate for epoch in trained.epochs]}
        if trained.check:
            losses["held out"] = [epoch.held_out_loss or 0 for epoch in trained.check]
            errors["held out"] = [100 * (epoch.held_out_error_rate or 0) for epoch in trained.check]
        yield line_chart(name.upper(), "Epoch", "Loss", losses)
        what = "Transcripts with posterior < 0.5" if trained.model.continuous else "Error rate"
        what = "Frame error" if getattr(trained.model, "network_model", None) else what
        yield line_chart(name.upper(), "Epoch", f"{what} (%)", errors)


def _model_summary(model: Decoder) -> dict[str, str]:
    modules = {x.removeprefix("transitions.").title(): y for x, y in model.named_modules()}
    kinds = "Emissions", "Units", "Durations", "Rejector"
    parts = {"Model": model} | {kind: modules[kind] for kind in kinds if kind in modules}
    if isinstance(network := modules.get("Network_Model.Network"), Component):
        parts["Network"] = network

    def text(part: Any) -> str:
        plain = (x for x in part.settings().items() if isinstance(x[1], str | int | float))
        return f"{type(part).__name__}({', '.join(f'{name}={value}' for name, value in plain)})"

    size = {"Words": str(len(labels))} if (labels := getattr(model, "labels", ())) else {}
    return size | {name: text(part) for name, part in parts.items() if part}


def _write(
    comparison: Comparison, folds: Sequence[Fold], corpus: str, seed: int, folder: Path
) -> None:
    systems = comparison.systems
    for name, system in systems.items():
        system.write(folder / name)
    write_json(comparison.metrics, folder / "metrics.json")
    name, (trained, results) = list(systems.items())[-1]
    model, fold = trained.model, folds[0]
    tested = "held out for validation" if results.validation else "to test"
    data = f"{len(fold.train)} recordings to train on, {len(fold.test)} {tested}"
    facts = [
        ("Data", data if len(folds) == 1 else f"{len(folds)} folds, pooled"),
        *_model_summary(model).items(),
        ("Device", str(model.device)),
        ("Seed", str(seed)),
    ]
    utterances = [utterance for x in folds for utterance in x.test]
    write_report(
        folder / "report.html",
        title=f"{' against '.join(map(str.upper, systems))} on {corpus}",
        systems={name: system.results.predictions for name, system in systems.items()},
        tests=comparison.pairs,
        examples=[
            *examples(name.upper(), model, in_pooled_order(folds, utterances), results.predictions)
        ],
        about=[
            Section("Learning curves", pictures=list(_charts(systems))),
            Section("The run", rows=facts),
        ],
        edit_rules=model.edit_rules,
    )


def compare(
    folds: Sequence[Fold],
    model: Builder | Decoder,
    recipes: Sequence[Recipe],
    *,
    corpus_name: str = "the test data",
    output: PathLike | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    cache: PathLike | None = None,
    adapt: bool = False,
) -> Comparison:
    """Train with each recipe, and compare each system with the first by McNemar's test.

    Args:
        folds, model, device, seed, cache, adapt: As for ``train``.
        recipes: Two or more, with different names. The first is the baseline.
        corpus_name: The corpus's name in the report's title.
        output: A folder for metrics.json, report.html and a subfolder per system.

    Example:
        >>> import hmmtorch as ht, hmmtorch.features as ft, hmmtorch.workflows as wf
        >>> corpus = ht.data.synthetic_digits("data", train_speakers=2, test_speakers=1, takes=1)
        >>> front_end = ft.FrontEnd(ft.MFCC(), sample_rate=8000)
        >>> words = wf.WordModels(front_end, ht.GaussianMixture, n_states=3)
        >>> recipes = [wf.Recipe(name=f"em{n}", em=wf.EM(max_iter=n)) for n in (1, 3)]
        >>> result = wf.compare(ht.data.split_corpus(corpus), words, recipes, cache="cache")
        >>> list(result.systems), 0 <= result.tests["em3"].p_value <= 1
        (['em1', 'em3'], True)
    """
    named = {recipe.name: recipe for recipe in recipes}
    if not 2 <= len(named) == len(recipes):
        raise InputError(
            f"A comparison needs two or more recipes with different names, not {list(named)}. "
            "On the command line, choose a discriminative one, such as train=mmi."
        )
    if not any(fold.test for fold in folds):
        raise InputError(
            "A comparison needs test data. Set data.test, or use data.split=random with at least "
            "two recordings per label."
        )
    systems = train_systems(
        folds, model, named, device=device, seed=seed, cache=cache, output=output, adapt=adapt
    )
    baseline, *others = (system.results.predictions for system in systems.values())
    tests = dict(zip(list(systems)[1:], (mcnemar(baseline, rows) for rows in others), strict=True))
    comparison = Comparison(systems, tests)
    if output is not None and ProcessGroup.current().is_main:
        _write(comparison, folds, corpus_name, seed, user_path(output))
        remove_resume_files(user_path(output))
    return comparison
