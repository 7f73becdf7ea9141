"""The loop that trains a network from scratch: a schedule, a held-out loss, and resuming."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from hmmtorch.batching.batches import length_mask
from hmmtorch.devices import to_device, wide
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.progress import track
from hmmtorch.training.discriminative.resuming import ResumeState
from hmmtorch.training.engine import Measured, Metrics, StepEngine, WeightAverage
from hmmtorch.training.history import Epoch, Epochs
from hmmtorch.training.hybrid.augmentation import FrameAugmentation
from hmmtorch.training.hybrid.chunks import ChunkBatch, Chunks, Plan
from hmmtorch.training.hybrid.criteria import Criterion, aligned_outputs

log = logging.getLogger(__name__)

_SAVE_SECONDS, _LOG_SECONDS = 60, 300


class RateSchedule(NamedTuple):
    """The learning-rate schedule of a ``Hybrid``. ``progress`` is the fraction of training done."""

    epochs: int
    warmup: float
    decay: float
    averaging: float

    def rate(self, progress: float) -> float:
        """The factor of the learning rate."""
        rising = progress / self.warmup if self.warmup else 1.0
        return min(1.0, rising, (1 - progress) / self.decay if self.decay else 1.0)

    def averages(self, progress: float) -> bool:
        return progress > 1 - self.averaging


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes < 2:
        return f"{seconds:.0f} s"
    return f"{minutes} min" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


@dataclass
class NetworkLoop:
    """Trains a network. Losses and errors are per output frame. A step's data and noise depend
    only on ``seed`` and the step's number, so a resumed run matches an uninterrupted one.

    Attributes:
        training, held_out: The indices of the recordings.
        perturbation: The most by which a chunk's speed differs from 1.
    """

    name: str
    model: NetworkModel
    criterion: Criterion
    engine: StepEngine
    schedule: RateSchedule
    chunks: Chunks
    training: NDArray[np.int64]
    held_out: NDArray[np.int64]
    perturbation: float
    augmentation: FrameAugmentation
    autocast: bool
    seed: int
    process_group: ProcessGroup

    def _n_scores(self, steps: list[Plan]) -> int:
        return sum(int((-(-x["length"] // self.model.subsampling)).sum()) for x in steps)

    def _measure(self, batch: ChunkBatch, weight: float = 1.0) -> Measured:
        device, step = batch.frames.device, self.model.subsampling
        lengths = to_device(torch.from_numpy(batch.lengths), device)
        with torch.autocast(device.type, torch.bfloat16, enabled=self.autocast):
            scores, lengths = self.model.outputs(batch.frames, lengths)
        outputs = np.stack([aligned_outputs(x, scores.shape[1], step) for x in batch.segments])
        targets = to_device(torch.from_numpy(outputs), device)
        losses = self.criterion.losses(scores, lengths, batch.segments, targets)
        with torch.no_grad():
            logits, skipped = self.criterion.logits(scores), losses == math.inf
            # argmax is slow. Equal scores, as an untrained network may give, choose output 0.
            own = logits.gather(2, targets[..., None])[..., 0]
            beaten = (own < logits.amax(2)) | ((own == logits[..., 0]) & (targets > 0))
            errors = (beaten & length_mask(lengths, scores.shape[1])).sum(1)
            rows = wide(losses.where(~skipped, 0.0)), errors, lengths * skipped, skipped
        return Measured(losses, torch.full_like(losses, weight), torch.stack(rows).sum(1))

    def _step(self, chunks: Plan, epoch: int, number: int) -> None:
        rng = np.random.default_rng([self.seed, epoch, number, self.process_group.rank])
        torch.manual_seed(rng.integers(1 << 62))  # For dropout.
        batches = [self.chunks.batch(own)] if len(own := self.process_group.share(chunks)) else []
        batches = [x._replace(frames=self.augmentation(*x[:2], rng)) for x in batches]
        weight = 1 / self._n_scores([chunks])
        self.engine.step(batches, lambda batch: self._measure(batch, weight), self.process_group)

    @torch.no_grad()
    def _evaluate(self, recordings: NDArray[np.int64]) -> Metrics:
        self.model.eval()
        steps = self.chunks.steps(recordings, np.random.default_rng(self.seed), None)
        sums = torch.zeros_like(self.engine.sums)
        for chunks in self.process_group.share(steps):
            sums += self._measure(self.chunks.batch(chunks)).sums
        self.process_group.all_reduce([sums])
        return Metrics.of(sums, self._n_scores(steps))

    def _share_buffers(self) -> None:
        """Give every process the first one's buffers, such as those of batch normalisation."""
        if self.process_group.size > 1:
            for buffer in self.model.network.buffers():
                torch.distributed.broadcast(buffer, 0)

    def _epoch(self, number: int, trained: Metrics) -> Epoch:
        self._share_buffers()
        held_out = self._evaluate(self.held_out)[:2] if len(self.held_out) else ()
        if not all(map(math.isfinite, (trained.loss, *held_out))):
            raise InputError(f"The loss is not finite in epoch {number}. Try a lower lr.")
        return Epoch(number, trained.loss, trained.error_rate, *held_out)

    def run(self, saved: ResumeState | None) -> Epochs:
        network, epochs, title = self.model.network, self.schedule.epochs, self.name.upper()
        weights = [x for x in network.state_dict().values() if x.is_floating_point()]
        average, history, done = WeightAverage(weights), Epochs(), 0
        if state := saved and saved.read():
            history.extend(Epoch(*row) for row in state["history"])
            network.load_state_dict(state["network"])
            self.engine.restore(state["engine"])
            average.restore(state["average"])
            done = state["done"]
            log.info("%s: resuming after %d epochs and %d steps.", title, len(history) - 1, done)
        else:
            sample = self.training[:: 1 + len(self.training) // 32]
            history.record(self._epoch(0, self._evaluate(sample)))
        clock = _Clock()

        def save() -> None:
            if saved:
                parts: dict[str, Any] = {"engine": self.engine.state(), "average": average.state()}
                parts |= {"history": list(map(tuple, history)), "network": network.state_dict()}
                saved.write(parts | {"done": done})

        while (epoch := len(history)) <= epochs:
            rng = np.random.default_rng([self.seed, epoch])
            steps = self.chunks.steps(self.training, rng, self.perturbation)
            heading = f"{title}: epoch {epoch} of {epochs}"
            self.model.train()
            for number in track(range(done, len(steps)), heading):
                progress = (epoch - 1 + (number + 0.5) / len(steps)) / epochs
                self.engine.scale_rates(self.schedule.rate(progress))
                self._step(steps[number], epoch, number)
                if self.schedule.averages(progress):
                    average.add()
                done = number + 1
                clock.tick(progress)
                if clock.is_due("save", _SAVE_SECONDS):
                    save()
                if clock.is_due("log", _LOG_SECONDS):
                    log.info("%s, step %d of %d. %s", heading, done, len(steps), clock.left())
            if epoch == epochs:
                average.apply()
            trained, done = Metrics.of(self.engine.take_sums(), self._n_scores(steps)), 0
            history.record(row := self._epoch(epoch, trained))
            held = "" if row.held_out_loss is None else f", and {row.held_out_loss:.3f} held out"
            skipped = f" {trained.n_skipped} chunks were too short for their phones."
            notes = skipped * bool(trained.n_skipped) + f" {clock.left()}" * (epoch < epochs)
            log.info("%s. Loss %.3f per frame%s.%s", heading, row.loss, held, notes)
            clock.is_due("log", 0)
        save()
        history.kept = epochs
        self.model.eval()
        return history


class _Clock:
    """Estimates the time left, from the progress since the end of this process's first step."""

    def __init__(self) -> None:
        self._last = dict.fromkeys(("save", "log"), time.monotonic())
        self._first: tuple[float, float] | None = None
        self._progress = 0.0

    def tick(self, progress: float) -> None:
        self._first, self._progress = self._first or (time.monotonic(), progress), progress

    def is_due(self, event: str, seconds: float) -> bool:
        if due := time.monotonic() - self._last[event] >= seconds:
            self._last[event] = time.monotonic()
        return due

    def left(self) -> str:
        if not self._first or self._progress == self._first[1]:
            return ""
        pace = (time.monotonic() - self._first[0]) / (self._progress - self._first[1])
        return f"About {_duration(pace * (1 - self._progress))} left."
