"""Comparing training recipes, or trained models, on the same test data."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hmmtorch.atomic import write_json
from hmmtorch.component import Component
from hmmtorch.data import Fold, Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.noise import check_noise
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.evaluation import McNemar, Prediction, mcnemar
from hmmtorch.evaluation.charts import Picture, line_chart
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.report import paired, system_title, verdict, write_report
from hmmtorch.models import Decoder
from hmmtorch.training import Recipe, Trained
from hmmtorch.training.history import History
from hmmtorch.workflows.builders.words import Builder
from hmmtorch.workflows.example import examples
from hmmtorch.workflows.results import MODEL, set_aside_earlier
from hmmtorch.workflows.scoring import refuse_training_run, score
from hmmtorch.workflows.training import System, in_pooled_order, remove_resume_files, train_systems


class Comparison(NamedTuple):
    """The ``systems`` by name, and McNemar's ``tests`` of each later system against the first."""

    systems: dict[str, System]
    tests: dict[str, McNemar]

    @classmethod
    def of(cls, systems: dict[str, System]) -> "Comparison":
        baseline, *others = (system.results.predictions for system in systems.values())
        tests = (mcnemar(baseline, rows) for rows in others)
        return cls(systems, dict(zip(list(systems)[1:], tests, strict=True)))

    @property
    def predictions(self) -> dict[str, list[Prediction]]:
        return {name: system.results.predictions for name, system in self.systems.items()}

    @property
    def pairs(self) -> dict[tuple[str, str], McNemar]:
        """Internal: McNemar's tests by ``(baseline, system)``. Each system is tested against the
        first, and against the system before it."""
        (first, *others), rows = self.systems, self.predictions
        later = {(x, y): mcnemar(rows[x], rows[y]) for x, y in itertools.pairwise(others)}
        return {(first, name): test for name, test in self.tests.items()} | later

    @property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        significance: dict[str, Any] = {}
        for (baseline, name), test in self.pairs.items():
            entry = {"test": "mcnemar", "against": baseline, **test._asdict()}
            if difference := paired(self.predictions, baseline, name):
                entry |= difference.as_json()
            entry["verdict"] = verdict(self.predictions, baseline, name)
            earlier = significance.get(name)
            significance[name] = earlier | {"against_previous": entry} if earlier else entry
        systems = {name: system.results.metrics for name, system in self.systems.items()}
        return {"systems": systems, "significance": significance}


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


def _write_summary(
    comparison: Comparison,
    corpus: str,
    playable: Sequence[Utterance],
    about: Sequence[Section],
    folder: Path,
) -> None:
    """Write metrics.json and the report, with audio examples from the ``playable`` recordings."""
    write_json(comparison.metrics, folder / "metrics.json")
    titles = [system_title(name, comparison.systems) for name in comparison.systems]
    trained, results = [*comparison.systems.values()][-1]
    found = examples(titles[-1], trained.model, playable, results.predictions)
    audio = list(found) if playable else []
    title, path = f"{' against '.join(titles)} on {corpus}", folder / "report.html"
    rows, tests = comparison.predictions, comparison.pairs
    write_report(path, title=title, systems=rows, tests=tests, examples=audio, about=about)


def _write(
    comparison: Comparison, folds: Sequence[Fold], corpus: str, seed: int, folder: Path
) -> None:
    for name, system in (systems := comparison.systems).items():
        system.results.write(folder / name)
    trained, results = [*systems.values()][-1]
    model, fold = trained.model, folds[0]
    tested = "held out for validation" if results.validation else "to test"
    data = f"{len(fold.train)} recordings to train on, {len(fold.test)} {tested}"
    facts = [
        ("Data", data if len(folds) == 1 else f"{len(folds)} folds, pooled"),
        *_model_summary(model).items(),
        ("Device", str(model.device)),
        ("Seed", str(seed)),
    ]
    utterances = in_pooled_order(folds, [utterance for x in folds for utterance in x.test])
    curves = Section("Learning curves", pictures=list(_charts(systems)))
    _write_summary(comparison, corpus, utterances, [curves, Section("The run", rows=facts)], folder)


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
    """Train with each recipe, and compare each system with the first, speaker by speaker.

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
    options: dict[str, Any] = {"device": device, "seed": seed, "cache": cache, "adapt": adapt}
    systems = train_systems(folds, model, named, output, subfolders=True, **options)
    comparison = Comparison.of(systems)
    if output is not None and ProcessGroup.current().is_main:
        _write(comparison, folds, corpus_name, seed, user_path(output))
        remove_resume_files(user_path(output))
    return comparison


def compare_models(
    models: Mapping[str, Decoder],
    utterances: Sequence[Utterance],
    *,
    corpus_name: str = "the test data",
    output: PathLike | None = None,
    **options: Any,
) -> Comparison:
    """Compare trained models on the same recordings, with the results and files of ``compare``.

    Args:
        models: Two or more, by the names of their systems. The first is the baseline.
        utterances: Labelled recordings.
        corpus_name, output: As for ``compare``. The models are not saved again.
        options: Passed to ``score``, such as ``cache``, ``noise`` and ``snr``.
    """
    if len(models) < 2 or len({getattr(x, "continuous", None) for x in models.values()}) > 1:
        raise InputError(
            "A comparison needs two or more models, all of isolated words or all of sentences, "
            f"not { ({name: type(model).__name__ for name, model in models.items()}) }."
        )
    if not any(utterance.label for utterance in utterances):
        raise InputError(f"A comparison needs labels, and {corpus_name} has none.")
    folder = None if output is None else user_path(output)
    for name in models if folder else ():
        if Path(name).name != name or name in ("", ".."):
            raise InputError(f"The keys of models must be valid folder names, not {name!r}.")
        if (own := user_path(output or "") / name).joinpath(MODEL).exists():
            raise InputError(
                f"{own} holds a training run, whose results would be lost. Set another output."
            )
    if folder:
        refuse_training_run(folder)
    results = {name: score(model, utterances, **options) for name, model in models.items()}
    systems = {name: System(Trained(models[name], History()), results[name]) for name in models}
    comparison = Comparison.of(systems)
    if folder and ProcessGroup.current().is_main:
        set_aside_earlier(folder, models)
        for name, system in comparison.systems.items():
            system.results.write(folder / name)
        noisy = check_noise(noise := options.get("noise"), snr := options.get("snr"))
        corpus_name += f", with {noise} noise at {snr:g} dB" if noisy else ""
        facts = [(name, *fact) for name in models for fact in _model_summary(models[name]).items()]
        about = [Section("The models", rows=facts)]
        _write_summary(comparison, corpus_name, () if noisy else utterances, about, folder)
    return comparison
