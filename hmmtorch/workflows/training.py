"""Training recognisers on a corpus's folds, and testing them."""

import contextlib
import copy
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from hmmtorch import curves
from hmmtorch.component import describe
from hmmtorch.data import FeatureCache, FeatureSet, Fold, Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError, check_flag
from hmmtorch.evaluation import Prediction
from hmmtorch.features import FrontEnd, PretrainedFrontEnd
from hmmtorch.kernels import small_jobs
from hmmtorch.models import Decoder, save
from hmmtorch.training import Recipe, Trained, train_recipes
from hmmtorch.workflows.builders.words import Builder
from hmmtorch.workflows.lexicons import report_garbage_words, report_guesses
from hmmtorch.workflows.results import MODEL, Results, set_aside_earlier
from hmmtorch.workflows.scoring import check_adaptable, features_to_score, front_end_of, predict
from hmmtorch.workflows.segmenting import phone_spans, state_boundaries
from hmmtorch.workflows.setup import choose_device

log = logging.getLogger(__name__)

_RESUME = "resume"


class System(NamedTuple):
    """A ``trained`` model with its learning curves, and its ``results`` on the test data."""

    trained: Trained
    results: Results

    def write(self, folder: Path) -> None:
        save(self.trained.model, folder / MODEL)
        self.results.write(folder)


def train_on(
    start: Decoder,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    recipes: Mapping[str, Recipe],
    seed: int,
    resume: Path | None = None,
) -> dict[str, Trained]:
    """``train_recipes``, starting from any segments and phones that the recordings have."""
    front_end, pairs = front_end_of(start), list(zip(utterances, features.lengths, strict=True))
    by_sex = not start.continuous
    options: dict[str, Any] = {
        "boundaries": [state_boundaries(front_end, *pair) for pair in pairs],
        "phones": [phone_spans(front_end, *pair, by_sex=by_sex) for pair in pairs],
        "seed": seed,
        "process_group": ProcessGroup.current(),
    }
    return train_recipes(start, features, utterances, recipes, resume=resume, **options)


def remove_resume_files(output: Path) -> None:
    """Delete a run's resume files, once its results are written."""
    for file in (output / _RESUME).glob("*.resume"):
        file.unlink()
    with contextlib.suppress(OSError):  # It is missing, or holds other files.
        (output / _RESUME).rmdir()


def in_pooled_order(folds: Sequence[Fold], rows: list[Any]) -> list[Any]:
    """Reorder ``rows``, one for each test recording of each fold, into the corpus's order."""
    positions = [position for fold in folds for position in fold.positions] if folds[1:] else []
    return [rows[x] for x in np.argsort(positions)] if positions else rows


def _amount(front_end: FrontEnd, lengths: Sequence[int]) -> tuple[int, float]:
    """The number of recordings and their hours of speech, which are 0 for precomputed features."""
    if not front_end.takes_audio:
        return len(lengths), 0.0
    run = front_end.averaging.n_frames if front_end.averaging else 1
    return len(lengths), sum(lengths) * run * front_end.analysis.hop_ms / 3.6e6


def train_systems(
    folds: Sequence[Fold],
    model: Builder | Decoder,
    recipes: Mapping[str, Recipe],
    output: PathLike | None,
    *,
    device: str | torch.device,
    seed: int,
    cache: PathLike | None,
    adapt: bool,
    subfolders: bool,
) -> dict[str, System]:
    """Train and test each recipe, keeping resume files in ``output``.

    The models are saved there, or in ``subfolders`` of their names, before they are tested.
    With several folds, the results are pooled and the returned model is trained on all the data.
    """
    device, process_group = choose_device(device), ProcessGroup.current()
    small_jobs.stop()  # So that a run that resumes repeats bit for bit.

    def store(front_end: FrontEnd) -> FeatureCache:
        return FeatureCache(front_end, cache, device=device)

    def features_of(front_end: FrontEnd, utterances: list[Utterance]) -> FeatureSet:
        sources = [u.source for u in utterances]
        return store(front_end).features(sources, process_group=process_group)

    resume = None if output is None else user_path(output) / _RESUME
    amounts: list[tuple[int, float]] = []

    def build(utterances: list[Utterance]) -> Decoder:
        """Build the initial model, run every check that needs no audio, and fit its front end."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed % 2**63)  # For a network's initial weights.
            start = model.build(utterances) if isinstance(model, Builder) else copy.deepcopy(model)
        if output is not None:
            describe(start)  # If it cannot be saved, say so before it is trained.
        for utterance in utterances if start.continuous else ():
            start.check_label(utterance.label or "", str(utterance.source))
        if adapt and any(recipe.hybrid for recipe in recipes.values()):
            raise InputError("adapt is for Gaussians. A hybrid system always normalises speakers.")
        if adapt:
            check_adaptable(start, [u for fold in folds for u in fold.test])
        for recipe in recipes.values():
            recipe.check(start)
        if front_end_of(start).needs_fitting():
            start.front_end = front_end = copy.deepcopy(start.front_end)
            assert isinstance(front_end, PretrainedFrontEnd)
            raw = features_of(front_end.unreduced(), utterances)
            front_end.fit(raw, None if start.continuous else [u.label for u in utterances])
        return start

    def fit(start: Decoder, utterances: list[Utterance], test: Sequence[str]) -> dict[str, Trained]:
        """Train every recipe. ``test`` has the digests of the test recordings."""
        features = features_of(front_end_of(start), utterances)
        amounts.append(_amount(front_end_of(start), features.lengths))
        seen = dict(zip(features.digests, utterances, strict=True))
        if duplicates := [seen[digest].source for digest in test if digest in seen]:
            message = "%d test recordings are also in training, as %s is. Results are optimistic."
            log.warning(message, len(duplicates), duplicates[0])
        return train_on(start.to(device), features, utterances, recipes, seed, resume)

    def save_models(systems: dict[str, Trained]) -> None:
        if resume and process_group.is_main:
            set_aside_earlier(folder := resume.parent, [*systems] if subfolders else ())
            for name, trained in systems.items():
                save(trained.model, (own := folder / name if subfolders else folder) / MODEL)
                for place in {own, folder}:
                    Results([]).write(place)  # Removes an earlier model's results.

    modes = [False, True] if check_flag("adapt", adapt) else [False]
    predictions = {(name, mode): list[Prediction]() for name in recipes for mode in modes}
    for number, fold in enumerate(folds, 1):
        which = f"Fold {number} of {len(folds)} ({fold.name}): " if len(folds) > 1 else ""
        log.info("%s%d recordings to train on, %d to test.", which, len(fold.train), len(fold.test))
        start = build(fold.train)
        features = features_to_score(first := store(front_end_of(start)), fold.test)
        if number == 1:
            report_garbage_words(start, fold.train + fold.test, folder := resume and resume.parent)
            report_guesses(model.guesses(start) if isinstance(model, Builder) else {}, folder)
        with curves.stage(f"fold {number}" if which else ""):
            systems = fit(start, fold.train, features.digests)
        if len(folds) == 1:
            save_models(systems)
        for (name, mode), rows in predictions.items():
            trained = systems[name].model
            own = store(front_end_of(trained))  # Training may have changed the front end.
            tested = features
            if own.folder != first.folder or describe(own.front_end) != describe(first.front_end):
                tested = features_to_score(own, fold.test)
            rows += predict(trained, tested, fold.test, adapt_to_speakers=mode)
    if len(folds) > 1:
        log.info("Training the model to be saved, on every fold's recordings.")
        everything = folds[0].train + folds[0].test
        save_models(systems := fit(build(everything), everything, ()))
        predictions = {key: in_pooled_order(folds, rows) for key, rows in predictions.items()}
    n_recordings, hours = np.mean(amounts[: len(folds)], 0).tolist()
    finished = {}
    for name in recipes:
        adapted = Results(predictions[name, True]) if adapt else None
        results = Results(predictions[name, False], adapted, folds[0].validation)
        results.training = {"recordings": round(n_recordings), "hours": round(hours, 4) or None}
        finished[name] = System(systems[name], results)
    return finished


def train(
    folds: Sequence[Fold],
    model: Builder | Decoder,
    recipe: Recipe,
    *,
    output: PathLike | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    cache: PathLike | None = None,
    adapt: bool = False,
) -> System:
    """Train a recogniser from audio, and test it.

    Args:
        folds: The training and test recordings, from ``split_corpus``.
        model: A builder such as ``WordModels``, or a trained model to start from, which is copied.
        recipe: The training stages and their settings.
        output: A folder for model.safetensors, predictions.csv, metrics.json and report.html.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        seed: Seeds initialisation and training.
        cache: The feature cache's folder. By default, in hmmtorch's cache.
        adapt: Also test with speaker adaptation, as for ``score``.

    Example:
        >>> import hmmtorch as ht, hmmtorch.features as ft, hmmtorch.workflows as wf
        >>> corpus = ht.data.synthetic_digits("data", train_speakers=2, test_speakers=1, takes=1)
        >>> front_end = ft.FrontEnd(ft.MFCC(), sample_rate=8000)
        >>> words = wf.WordModels(front_end, ht.GaussianMixture, n_states=3)
        >>> system = wf.train(ht.data.split_corpus(corpus), words, wf.Recipe(), cache="cache")
        >>> len(system.trained.model.labels), system.results.error_rate.total
        (10, 10)
    """
    options: dict[str, Any] = {"device": device, "seed": seed, "cache": cache, "adapt": adapt}
    named = {recipe.name: recipe}
    (system,) = train_systems(folds, model, named, output, subfolders=False, **options).values()
    if output is not None and ProcessGroup.current().is_main:
        system.results.write(folder := user_path(output))
        system.results.write_report(folder, recipe.name)
        remove_resume_files(folder)
    return system
