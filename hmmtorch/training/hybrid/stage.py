"""The hybrid stage of a recipe: from Gaussians and their alignments to a network's Transcriber."""

import functools
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from hmmtorch.component import describe
from hmmtorch.data import Augmentation, FeatureSet, Utterance
from hmmtorch.decoding.network_units import NetworkUnits
from hmmtorch.devices import has_fast_bfloat16
from hmmtorch.distributed import ProcessGroup
from hmmtorch.emissions.calling import run_network
from hmmtorch.emissions.factored_tdnn import FactoredTDNN
from hmmtorch.errors import InputError, check_count, check_flag, check_number
from hmmtorch.features import MFCC, FrontEnd, MelBands
from hmmtorch.models import Decoder, LargeVocabularyTranscriber, Transcriber, plain_networks
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.models.continuous.speaker_normalization import SpeakerNormalization, speaker_numbers
from hmmtorch.training.discriminative.resuming import ResumeState
from hmmtorch.training.engine import StepEngine
from hmmtorch.training.history import Epochs
from hmmtorch.training.hybrid.alignments import PhoneAlignments
from hmmtorch.training.hybrid.augmentation import FrameAugmentation
from hmmtorch.training.hybrid.chunks import Chunks
from hmmtorch.training.hybrid.criteria import Criterion, CrossEntropy, LatticeFreeMMI, OutputCounts
from hmmtorch.training.hybrid.loop import NetworkLoop, RateSchedule
from hmmtorch.training.hybrid.muon import optimizers_for
from hmmtorch.training.mmi_loss import MMILoss

log = logging.getLogger(__name__)

_PROBED_OUTPUTS, _PROBED_FRAMES = 6, 600
_BAND_OVERLAP = 1 / 3  # Rectangular bands that overlap so much are as wide as the usual triangles.
_MMI = functools.partial(MMILoss, leak=0.01, output_penalty=5e-5)
_FRACTIONS = "warmup", "decay", "averaging"
_SPREADS = "speed_perturbation", "warping", "time_masking", "frequency_masking"
_SEARCH = "lm_weight", "insertion_penalty", "beam", "max_active"
_KEPT = "lexicon", "language_model", "silence_prob", "edit_rules", "unseen_phones", "word_counts"


class AlignedData(NamedTuple):
    """The training recordings, with the ``features`` that the ``gaussians`` aligned them by."""

    gaussians: LargeVocabularyTranscriber
    alignments: PhoneAlignments
    features: FeatureSet
    utterances: Sequence[Utterance]


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    """The stage of a ``Recipe`` that trains a network, from scratch, on the ML model's alignments.

    Attributes:
        network: A class or function that builds the network from ``n_outputs=``, and from
            ``n_features=`` if it accepts one. By default, ``FactoredTDNN``. The network's
            ``forward`` is as for ``MMILoss.transcriber``.
        loss: ``MMILoss``, or a ``functools.partial`` of it: by default with ``leak=0.01`` and
            ``output_penalty=5e-5``. With None, the loss is cross-entropy.
        n_mels: The number of log mel bands that the network is given. With None, or an encoder or
            precomputed features, it is given the Gaussians' own frames.
        n_units: The maximum number of context-dependent phones, each with two outputs. By default
            400, rising beyond about five hours of speech, to 1,800 for a hundred hours.
        epochs: The number of passes over the data.
        lr, weight_decay: The highest learning rate, and the decay of the hidden layers' weights.
        warmup, decay: The fractions of training in which the rate rises from 0, and falls to 0.
        averaging: The result is the mean of the weights over this last fraction of training.
        max_grad_norm: The gradient of the loss per frame is clipped to this norm, if it is set.
        autocast: Run the network in bfloat16. With ``"auto"``, only where bfloat16 is fast.
        chunk_frames, batch_frames: The frames in a chunk of a recording, and in a step.
        speed_perturbation, warping: Each chunk's speed, and its frequencies, are multiplied by
            random factors within this much of 1.
        time_masking, frequency_masking: SpecAugment: the fractions of a chunk that are masked.
        channel_noise: The size of a chunk's random frequency response, in standard deviations, and
            of a random change in the range of each band.
        lm_weight, insertion_penalty, beam, max_active: As for ``Transcriber``. The default weight
            suits the loss.
    """

    network: Callable[..., nn.Module] | None = None
    loss: Callable[..., MMILoss] | None = _MMI
    n_mels: int | None = 40
    n_units: int | None = None
    epochs: int = 36
    lr: float = 0.004
    weight_decay: float = 0.2
    warmup: float = 0.03
    decay: float = 0.7
    averaging: float = 0.05
    max_grad_norm: float | None = 2.0
    autocast: bool | str = "auto"
    chunk_frames: int = 300
    batch_frames: int = 7200
    speed_perturbation: float = 0.12
    warping: float = 0.12
    time_masking: float = 0.1
    frequency_masking: float = 0.15
    channel_noise: float = 0.2
    lm_weight: float | None = None
    insertion_penalty: float = 0.0
    beam: float | None = None
    max_active: int | None = None

    def __post_init__(self) -> None:
        for name in ("network", "loss"):
            if isinstance(part := getattr(self, name), nn.Module) or not callable(part or int):
                raise InputError(
                    f"{name} must be a class or a function that makes one, not {part!r:.80}. In a "
                    "configuration, add _partial_: true."
                )
        for name in ("epochs", "chunk_frames", "batch_frames"):
            check_count(name, getattr(self, name))
        for name in ("n_mels", "n_units", "max_active"):
            if (value := getattr(self, name)) is not None:
                check_count(name, value)
        for name in ("max_grad_norm", "lm_weight", "beam"):
            if (value := getattr(self, name)) is not None and (name, value) != ("beam", math.inf):
                check_number(name, value, positive=True)
        check_number("lr", self.lr, positive=True)
        for name in (*_FRACTIONS, *_SPREADS):
            check_number(name, getattr(self, name), maximum=1 if name in _FRACTIONS else 0.5)
        check_number("weight_decay", self.weight_decay, maximum=1 / self.lr)
        check_number("channel_noise", self.channel_noise)
        check_number("insertion_penalty", self.insertion_penalty, signed=True)
        if self.autocast != "auto":
            check_flag('autocast, unless it is "auto",', self.autocast)

    def check(self, model: Decoder) -> None:
        """Raise ``InputError`` if this stage cannot follow ``model``, which may be untrained."""
        if not isinstance(model, LargeVocabularyTranscriber) or model.front_end is None:
            raise InputError(
                "A hybrid system needs a LargeVocabularyTranscriber with a front end to align its "
                f"data, but got a {type(model).__name__}. Use experiment=hybrid, and give init= "
                "only a checkpoint of Gaussians, such as that of its ml system."
            )
        if getattr(model.front_end, "tuned_layers", 0):
            raise InputError("A hybrid system's encoder is frozen. Set features.tuned_layers=0.")
        n_features = self._front_end(model.front_end).n_features
        describe(self._new_model(n_features, _PROBED_OUTPUTS, 0))
        if self.loss:
            self.loss(model.lexicon, [[]], topology="chain")

    def _front_end(self, own: FrontEnd) -> FrontEnd:
        """The network's front end, whose frames are at the times of the Gaussians' ``own``."""
        if self.n_mels is None or type(own) is not FrontEnd or not isinstance(own.analysis, MFCC):
            return own.cached_part()
        names = "window_ms", "hop_ms", "preemphasis", "low_hz", "high_hz", "range_db"
        same = {name: getattr(own.analysis, name) for name in names}
        bands = MelBands(n_bands=self.n_mels, overlap=_BAND_OVERLAP, **same)
        changed: dict[str, Any] = {"analysis": bands, "normalization": None, "deltas": None}
        return FrontEnd(**own.settings() | changed)

    def _new_model(self, n_features: int, n_outputs: int, seed: int) -> NetworkModel:
        """An untrained network, whose subsampling is found by running it."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed % 2**63)
            network = plain_networks.make(self.network or FactoredTDNN, n_features, n_outputs)
            probe = torch.zeros(2, _PROBED_FRAMES, n_features), torch.full((2,), _PROBED_FRAMES)
            with torch.no_grad():
                n_scores = run_network(network.eval(), *probe)[0].shape[1:2].numel()
                step = max(1, round(_PROBED_FRAMES / max(1, n_scores)))
                (model := NetworkModel(network, n_outputs, step)).outputs(*probe)
        if not any(weight.requires_grad for weight in network.parameters()):
            raise InputError(f"The network, a {type(network).__name__}, has no weights to train.")
        return model

    def _criterion(
        self, data: AlignedData, units: NetworkUnits, counts: OutputCounts, subsampling: int
    ) -> Criterion:
        if self.loss is None:
            return CrossEntropy(counts, subsampling)
        texts = [utterance.label or "" for utterance in data.utterances]
        with warnings.catch_warnings():  # The words that the lexicon lacks have been reported.
            warnings.filterwarnings("ignore", "The lexicon lacks")
            loss = self.loss(data.gaussians.lexicon, texts, topology="chain", context=units.tied)
        return LatticeFreeMMI(loss, counts.log_priors.to(data.gaussians.device), subsampling)

    def _augmentation(self, front_end: FrontEnd) -> FrameAugmentation:
        analysis = getattr(front_end, "analysis", None)
        band_hz = np.zeros(0)
        if isinstance(analysis, MelBands):
            band_hz = analysis.centres(front_end.sample_rate)
        sizes = self.warping, self.channel_noise, self.time_masking, self.frequency_masking
        return FrameAugmentation(band_hz, *sizes)

    def run(
        self,
        name: str,
        data: AlignedData,
        held_out: Sequence[int],
        augmentation: Augmentation | None,
        *,
        seed: int,
        process_group: ProcessGroup,
        resume: Path | None,
    ) -> tuple[Transcriber, Epochs]:
        """Internal: train the system ``name``, on all the recordings but those in ``held_out``."""
        gaussians, device = data.gaussians, data.gaussians.device
        assert gaussians.front_end is not None
        front_end = self._front_end(gaussians.front_end)
        features = data.features.streamed_through(front_end, process_group)
        copies = augmentation.perturbations() if augmentation else ()
        versions = [features, *(features.perturbed(x, process_group) for x in copies)]
        speakers = speaker_numbers([utterance.speaker for utterance in data.utterances])
        normalization = SpeakerNormalization(front_end.n_features).to(device)
        normalization.fit(features, speakers)

        units, segments = data.alignments.tied(self.n_units)
        aligned = np.flatnonzero([own is not None for own in segments])
        if n_skipped := len(segments) - len(aligned):
            first = data.utterances[segments.index(None)].source
            message = "%d recordings, such as %s, could not be aligned, and are left out."
            log.warning(message, n_skipped, first)
        if not len(training := np.setdiff1d(aligned, held_out)):
            raise InputError("No recording is left to train on. Lower held_out_fraction.")
        model = self._new_model(front_end.n_features, units.total_states, seed).to(device)
        counts = OutputCounts.of(filter(None, segments), model.n_states, model.subsampling)
        criterion = self._criterion(data, units, counts, model.subsampling)
        size = sum(weight.numel() for weight in model.parameters())
        message = "%s: a %s with %s weights and %d outputs, at 1/%d of the frame rate."
        kind = type(model.network).__name__
        log.info(message, name.upper(), kind, f"{size:,}", model.n_states, model.subsampling)

        optimizers = optimizers_for(model.network, model.n_states, self.lr, self.weight_decay)
        sizes = self.chunk_frames, self.batch_frames
        loop = NetworkLoop(
            name=name,
            model=model,
            criterion=criterion,
            engine=StepEngine(optimizers, self.max_grad_norm),
            schedule=RateSchedule(self.epochs, self.warmup, self.decay, self.averaging),
            chunks=Chunks(versions, segments, speakers, normalization, *sizes),
            training=training,
            held_out=np.intersect1d(aligned, held_out),
            perturbation=self.speed_perturbation,
            augmentation=self._augmentation(front_end),
            autocast=has_fast_bfloat16(device) if self.autocast == "auto" else bool(self.autocast),
            seed=seed,
            process_group=process_group,
        )
        saved = None
        if resume:
            plain = {x: y for x, y in vars(self).items() if x not in ("network", "loss", *_SEARCH)}
            loss = getattr(self.loss, "keywords", bool(self.loss))
            parts = describe([model, front_end])
            settings = repr((plain, loss, parts, augmentation, seed, features.digests))
            timed = map(np.concatenate, zip(*filter(None, segments), strict=True))
            tensors = map(torch.tensor, [training, speakers, *timed])
            saved = ResumeState(resume, settings, tensors, process_group)
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            epochs = loop.run(saved)
        epochs.n_skipped = n_skipped

        options = {x: getattr(gaussians, x) for x in _KEPT} | {x: getattr(self, x) for x in _SEARCH}
        options["lm_weight"] = self.lm_weight or criterion.lm_weight
        options |= {"context": units, "front_end": front_end, "feature_transform": normalization}
        return Transcriber(criterion.acoustic_model(model.network), **options).eval(), epochs
