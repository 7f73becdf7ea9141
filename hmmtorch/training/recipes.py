"""Complete training runs: EM, then an optional discriminative or hybrid stage, with validation."""

import copy
import functools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch import curves
from hmmtorch.batching.batches import Batches
from hmmtorch.batching.spans import Span
from hmmtorch.component import describe
from hmmtorch.data import Augmentation, FeatureSet, Utterance
from hmmtorch.data.augmentation import ConcatFeatures
from hmmtorch.data.splits import hold_out
from hmmtorch.decoding import LanguageModel
from hmmtorch.distributed import SINGLE_PROCESS, ProcessGroup
from hmmtorch.errors import InputError, check_flag, check_number
from hmmtorch.models import Decoder, LargeVocabularyTranscriber
from hmmtorch.training.continuous.decoding_weights import choose_confidence_scale, choose_weights
from hmmtorch.training.discriminative.loop import Discriminative
from hmmtorch.training.discriminative.resuming import ResumeState
from hmmtorch.training.history import Epochs, History
from hmmtorch.training.hybrid.alignments import PhoneAlignments
from hmmtorch.training.hybrid.stage import AlignedData, Hybrid
from hmmtorch.training.ml.em import EM

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train a recognizer.

    Attributes:
        name: The system's name in results.
        em: The maximum-likelihood stage.
        discriminative: The discriminative stage, if there is one.
        held_out_fraction: The fraction of the training data, as whole speakers if possible, that
            selects the discriminative stage's best epoch. It is withheld from EM too, or
            validation would favour the starting model.
        refit: After validation, train again on all the data, for the selected number of epochs.
        augmentation: Perturbed copies of the training recordings, for the discriminative stage.
            They did not help EM on held-out speakers.
        choose_weights: For continuous speech, tune the language model weight and the insertion
            penalty on the held-out data, using a model trained without it.
        hybrid: A stage that trains a network on the ML model's alignments, in place of
            ``discriminative``. Its loss is measured on the held-out data, which is single
            recordings if the fraction is less than one speaker. ``refit`` does not apply to it.
    """

    name: str = "ml"
    em: EM = field(default_factory=EM)
    discriminative: Discriminative | None = None
    held_out_fraction: float = 0.2
    refit: bool = True
    augmentation: Augmentation | None = None
    choose_weights: bool = True
    hybrid: Hybrid | None = None

    def __post_init__(self) -> None:
        check_number("held_out_fraction", self.held_out_fraction, maximum=0.5)
        check_flag("refit", self.refit)
        check_flag("choose_weights", self.choose_weights)
        if not isinstance(self.discriminative, Discriminative | None):
            raise InputError(
                f"discriminative must be a Discriminative or None, not {self.discriminative}. On "
                "the command line, these settings need a recipe such as train=mmi."
            )
        if not isinstance(self.hybrid, Hybrid | None):
            raise InputError(
                f"hybrid must be a Hybrid or None, not {self.hybrid}. On the command line, these "
                "settings need experiment=hybrid, with train=mmi or train=ce."
            )
        if self.hybrid and self.discriminative:
            raise InputError("A recipe can have a discriminative stage or a hybrid one, not both.")

    @property
    def second_stage(self) -> Discriminative | Hybrid | None:
        """Internal: the stage that follows EM, if there is one."""
        return self.discriminative or self.hybrid

    def check(self, model: Decoder) -> None:
        """Raise ``InputError`` if this recipe cannot train ``model``."""
        if self.second_stage:
            self.second_stage.check(model)
        if not (self.second_stage and model.initialized):
            self.em.check(model)


class Trained(NamedTuple):
    """A model and its learning curves. ``check`` is the validation run, on held-out data."""

    model: Decoder
    em: History
    epochs: Epochs | None = None
    check: Epochs | None = None


def _tune_weights(model: Any, checked: Any, held_out: Batches) -> None:
    """Tune the decoding weights of ``checked``, trained without ``held_out``, for ``model``."""
    choose_weights(checked, held_out, progress=True)
    model.set_weights(checked.lm_weight, checked.insertion_penalty)
    message = "On %d held-out recordings, lm_weight=%g and insertion_penalty=%g are best."
    log.info(message, len(held_out.lengths), model.lm_weight, model.insertion_penalty)
    if hasattr(model, "confidence_scale"):
        choose_confidence_scale(checked, held_out, progress=True)
        model.confidence_scale = checked.confidence_scale


def _small_hold_out(
    utterances: Sequence[Utterance], lengths: Sequence[int], fraction: float, seed: int
) -> list[int]:
    """Hold out whole speakers, else recordings, or nothing if those far exceed ``fraction``."""
    by_speaker = [u._replace(label=None) for u in utterances]
    by_recording = [u._replace(speaker=None) for u in by_speaker]
    n_speakers = round(fraction * len({u.speaker for u in utterances}))
    for candidates in (by_speaker, by_recording) if n_speakers else (by_recording,):
        held = sorted(hold_out(candidates, fraction, seed))
        if sum(lengths[index] for index in held) <= min(3 * fraction, 0.75) * sum(lengths):
            return held
    return []


def train_recipes(
    start: Decoder,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    recipes: Mapping[str, Recipe],
    *,
    boundaries: Sequence[Sequence[int] | None] | None = None,
    phones: Sequence[Sequence[Span] | None] | None = None,
    seed: int = 0,
    process_group: ProcessGroup = SINGLE_PROCESS,
    resume: Path | None = None,
) -> dict[str, Trained]:
    """Train a copy of ``start`` by each recipe. Recipes with the same EM share one ML model.

    If ``start`` is already trained and any recipe has a second stage, EM is skipped.
    ``boundaries``, ``phones`` and ``resume`` are as for ``fit``.
    """
    everything = frozenset(range(len(utterances)))
    skip_em = start.initialized and any(recipe.second_stage for recipe in recipes.values())

    if all(recipe.augmentation and not recipe.second_stage for recipe in recipes.values()):
        log.warning("Augmentation is ignored: it is for a discriminative stage, as in train=mmi.")

    def batches(
        model: Decoder, part: frozenset[int], augmentation: Augmentation | None = None
    ) -> Batches:
        indices, versions = sorted(part), [features]
        if augmentation:
            versions += [features.perturbed(x, process_group) for x in augmentation.perturbations()]
        copies, speakers = indices * (len(versions) - 1), [utterances[i].speaker for i in indices]
        return model.batches(
            ConcatFeatures([version.subset(indices) for version in versions]),
            [utterances[index].label for index in indices + copies],
            process_group=process_group,
            # A perturbed voice needs its own speaker transform.
            speakers=[x and f"{n} {x}" for n in range(len(versions)) for x in speakers],
            boundaries=boundaries and [boundaries[i] for i in indices] + [None] * len(copies),
            phones=phones and [phones[i] for i in indices] + [None] * len(copies),
        )

    @functools.cache
    def ml(em: EM, part: frozenset[int]) -> Trained:
        model = copy.deepcopy(start)
        if skip_em:
            return Trained(model, History())
        with curves.stage("em" if part == everything else "em check"):
            history = em.run(model, batches(model, part), seed=seed, progress=True, resume=resume)
        if history:
            per_frame = history[-1] / history.n_frames
            why = "" if part == everything else ", with the rest held out"
            log.info(
                "ML on %d recordings%s: log likelihood %.3f per frame.", len(part), why, per_frame
            )
        return Trained(model, history)

    def refine(name: str, recipe: Recipe, stage: Discriminative, held: frozenset[int]) -> Trained:
        model, history, *_ = copy.deepcopy(ml(recipe.em, everything - held))
        training = batches(model, everything - held, recipe.augmentation)
        held_out = batches(model, held) if held else None
        natural = batches(model, everything - held) if recipe.augmentation else None
        with curves.stage(f"{name} check" if held else name):
            epochs = stage.run(
                model, training, held_out, seed=seed, progress=True, resume=resume, natural=natural
            )
        before, kept = epochs[0], epochs[epochs.kept]
        if held:
            message = (
                "%s: epoch %d has the lowest loss on %d held-out recordings, %.3f from %.3f. "
                "Their error is %.2f%%, from %.2f%%%s."
            )
            losses = kept.held_out_loss, before.held_out_loss
            rates = [100 * (epoch.held_out_error_rate or 0) for epoch in (kept, before)]
            rise = ", a rise small enough to be chance" if rates[0] > rates[1] else ""
            rise += "" if epochs.kept else ", so the ML model is kept"
            log.info(message, name.upper(), epochs.kept, len(held), *losses, *rates, rise)
        else:
            log.info("%s: training loss %.4f, from %.4f.", name.upper(), kept.loss, before.loss)
        return Trained(model, history, epochs, epochs if held else None)

    @functools.cache
    def aligned(em: EM) -> AlignedData:
        model, saved = ml(em, everything).model, None
        assert isinstance(model, LargeVocabularyTranscriber)
        if resume:  # Another processor might align differently, and the network would start again.
            said = [(u.label, u.speaker) for u in utterances]
            settings = repr(("alignments", em, describe(start), seed, features.digests, said))
            saved = ResumeState(resume, settings, start.state_dict().values(), process_group)
        if state := saved and saved.read():
            return AlignedData(model, PhoneAlignments.restored(state), features, utterances)
        alignments = PhoneAlignments.of(model, batches(model, everything))
        if saved:
            saved.write(alignments.state())
        return AlignedData(model, alignments, features, utterances)

    def hybrid(name: str, recipe: Recipe, stage: Hybrid) -> Trained:
        held = _small_hold_out(utterances, features.lengths, recipe.held_out_fraction, seed)
        inputs = aligned(recipe.em), held, recipe.augmentation
        with curves.stage(name):
            model, epochs = stage.run(
                name, *inputs, seed=seed, process_group=process_group, resume=resume
            )
        if recipe.choose_weights and held:
            checked, texts = copy.deepcopy(model), [u.label or "" for u in utterances]
            if isinstance(order := getattr(start, "language_model", None), int):
                # The estimated language model has seen the held-out transcripts.
                rest = (model.normalize_transcript(texts[i]) for i in everything - set(held))
                checked.set_language_model(LanguageModel.estimate(rest, order=order))
            assert model.front_end is not None
            own = features.subset(held).streamed_through(model.front_end, process_group)
            names, labels = [utterances[i].speaker for i in held], [texts[i] for i in held]
            checked.to(model.device)
            held_out = checked.batches(own, labels, speakers=names, process_group=process_group)
            _tune_weights(model, checked, held_out)
        return Trained(model, ml(recipe.em, everything).em, epochs, epochs if held else None)

    def train(name: str, recipe: Recipe) -> Trained:
        if recipe.hybrid:
            return hybrid(name, recipe, recipe.hybrid)
        # Sentences need no stratification by label.
        sentences = start.continuous
        to_split = [u._replace(label=None) for u in utterances] if sentences else utterances
        held = frozenset(hold_out(to_split, recipe.held_out_fraction, seed))
        # A pretrained model may have seen the held-out data.
        tuned = sentences and not start.initialized and recipe.choose_weights and bool(held)
        if recipe.discriminative is None:
            result = ml(recipe.em, everything)
            checked = ml(recipe.em, everything - held) if tuned else result
        else:
            result = checked = refine(name, recipe, recipe.discriminative, held)
            if checked.check and recipe.refit:
                stage = replace(recipe.discriminative, epochs=checked.check.kept)
                result = refine(name, recipe, stage, frozenset())._replace(check=checked.check)
        if tuned:  # Other recipes start from these models, with their weights untuned.
            result = copy.deepcopy(result)
            _tune_weights(result.model, copy.deepcopy(checked.model), batches(checked.model, held))
        return result

    return {name: train(name, recipe) for name, recipe in recipes.items()}
