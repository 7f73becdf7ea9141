"""The two trainers, as functions of a user's sequences."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import SINGLE_PROCESS, ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.models import SequenceModel
from hmmtorch.training.discriminative.count_updates import CountUpdate
from hmmtorch.training.discriminative.loop import Discriminative
from hmmtorch.training.discriminative.objectives import MMI, Objective
from hmmtorch.training.history import Epochs, History
from hmmtorch.training.ml.em import EM
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.priors import Prior
from hmmtorch.training.ml.smoothing import DeletedInterpolation
from hmmtorch.training.trainer import trainer_for


def fit(
    model: SequenceModel,
    sequences: Sequences,
    labels: Sequence[Any] | None = None,
    *,
    lengths: Lengths = None,
    sequence_weights: Any = None,
    max_iter: int = EM.max_iter,
    tol: float = EM.tol,
    method: str = EM.method,
    initialization: Initialization = EM.initialization,
    n_init: int = EM.n_init,
    parameters: Sequence[str] | None = None,
    prior: Prior | None = None,
    smoothing: DeletedInterpolation | None = None,
    speakers: Sequence[Any] | None = None,
    boundaries: Sequence[Sequence[int] | None] | None = None,
    phones: Sequence[Sequence[Any] | None] | None = None,
    unconstrained_iter: int = 0,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> History:
    """Train an HMM, a Transcriber, or all the words of a Recognizer at once, by maximum likelihood.

    A recognizer's duration terms and rejector are then fitted, even with ``max_iter=0``. A
    ``TemplateRecognizer`` gets its templates, and the history is empty.

    Args:
        sequences: A list of ``(T, D)`` arrays or tensors, of any lengths.
        labels: For a Recognizer, each sequence's label. For a Transcriber, its transcript, or None
            to let it pass through any sequence of units.
        lengths: Each sequence's, if ``sequences`` is one array that holds them end to end.
        sequence_weights: How many times each sequence counts. Duration terms and rejectors take
            each once.
        max_iter: The most iterations of EM.
        tol: Stop when the log likelihood gains less than this for each frame. 0 never stops.
        method: ``"baum_welch"``, or ``"viterbi"`` to count along the best paths only.
        initialization: How to start, if the model is not yet ``initialized``.
        n_init: Train from this many starts, and keep the most likely model.
        parameters: Which move, among ``start``, ``transitions``, ``means``, ``covariances``,
            ``weights``, ``durations`` and ``other``. By default, all that require a gradient.
            Emissions that are not yet ``initialized`` still get their first values.
        prior: Counts to add to the data's.
        smoothing: For tables of symbols or codes.
        speakers: Each sequence's. Smoothing deletes whole speakers, and a codebook may start from
            the first one.
        boundaries: For each sequence, None or the frame at which each state after the first
            starts. A left-to-right model that has any starts from those, not from equal segments.
        phones: For a phoneme codebook or diphone templates: for each sequence, None or a list of
            ``(phone, first frame, end frame)``.
        unconstrained_iter: A Transcriber then re-trains this often on its own decoding into any
            sequence of units, with no regard to the transcripts (Juang and Rabiner, section 4.1).
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.

    Returns:
        The log likelihood at the start of each iteration, which never falls. Under a prior it
        may, and so may the score of diphone templates, since their segments are weighted.
    """
    em = EM(
        max_iter=max_iter,
        tol=tol,
        method=method,
        initialization=initialization,
        n_init=n_init,
        parameters=parameters,
        prior=prior,
        smoothing=smoothing,
        unconstrained_iter=unconstrained_iter,
    )
    em.check(model)
    team = ProcessGroup.current() if distributed else SINGLE_PROCESS
    marks = {"speakers": speakers, "boundaries": boundaries, "phones": phones}
    batches = model.batches(
        sequences, labels, lengths=lengths, weights=sequence_weights, team=team, **marks
    )
    return em.run(model, batches, seed=seed, progress=progress)


def fit_discriminative(
    model: SequenceModel,
    sequences: Sequences,
    labels: Sequence[Any],
    *,
    lengths: Lengths = None,
    sequence_weights: Any = None,
    objective: Objective | None = None,
    held_out: tuple[Sequences, Sequence[Any]] | None = None,
    epochs: int = Discriminative.epochs,
    lr: float = Discriminative.lr,
    network_lr: float = Discriminative.network_lr,
    batch_size: int | None = Discriminative.batch_size,
    anchoring: float = Discriminative.anchoring,
    patience: int = Discriminative.patience,
    optimizer: Callable[..., Optimizer] | CountUpdate = torch.optim.Adam,
    parameters: Sequence[str] | None = None,
    scoring: str | None = None,
    resume: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> Epochs:
    """Refine a trained recognizer, in place, so that it tells its words apart better.

    An epoch's model is the mean over its steps. The model is left in evaluation mode.

    Args:
        lengths, sequence_weights: As for ``fit``.
        objective: The loss. By default, ``MMI()``.
        held_out: Sequences and their labels. If given, the epoch with the lowest loss on them is
            kept, unless it makes clearly more errors than the model as it came, which may win.
        network_lr: The learning rate of a neural emission's network, in place of ``lr``.
        batch_size: Sequences in each step. By default 32. On a GPU, Adam then trains word HMMs in
            steps up to four times as large, with its settings scaled to match.
        anchoring: After each step, the parameters move ``lr * anchoring`` of the way back to
            where they started. Under Adam, none strays further than about ``1 / anchoring``.
        patience: Stop after this many epochs with no new best on ``held_out``.
        optimizer: Called with the parameters and ``lr=``. Its step must need no closure. Or
            ``ExtendedBaumWelch()`` or ``CorrectiveCounts()``, which take one step an epoch and
            use no learning rate, ``batch_size`` or ``anchoring``.
        parameters: Which move, as for ``fit``. There is also ``network``.
        scoring: ``"forward"`` or ``"viterbi"`` while training. By default, the recognizer's.
        resume: A folder that keeps the state after each epoch. The same call on the same starting
            model then goes on from there, to exactly the same result.
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.
    """
    trainer_for(model).require("discriminative", "Discriminative training")
    if labels is None:
        raise InputError("Discriminative training needs labels, one for each sequence.")
    if held_out is not None and (
        not isinstance(held_out, tuple | list) or len(held_out) != 2 or held_out[1] is None
    ):
        raise InputError("held_out must be a pair: sequences, and their labels.")
    stage = Discriminative(
        objective=objective or MMI(),
        epochs=epochs,
        lr=lr,
        batch_size=batch_size,
        anchoring=anchoring,
        patience=patience,
        optimizer=optimizer,
        network_lr=network_lr,
        parameters=parameters,
        scoring=scoring,
    )
    team = ProcessGroup.current() if distributed else SINGLE_PROCESS
    checks = model.batches(*held_out, team=team) if held_out else None
    batches = model.batches(sequences, labels, lengths=lengths, weights=sequence_weights, team=team)
    folder = None if resume is None else user_path(resume)
    return stage.run(model, batches, checks, seed=seed, progress=progress, resume=folder)
