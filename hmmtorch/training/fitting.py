"""The public training functions, ``fit`` and ``fit_discriminative``."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, TypeVar

import torch
from torch.optim import Optimizer

from hmmtorch.batching.columns import column_names
from hmmtorch.batching.sequences import Lengths, Sequences, Values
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

Stage = TypeVar("Stage", EM, Discriminative)


def _stage(kind: type[Stage], arguments: dict[str, Any]) -> Stage:
    """Build the dataclass ``kind`` from the ``arguments`` that are named like its fields."""
    return kind(**{field.name: arguments[field.name] for field in fields(kind)})


def fit(
    model: SequenceModel,
    sequences: Sequences,
    labels: Sequence[Any] | None = None,
    *,
    lengths: Lengths = None,
    states: Sequences | None = None,
    inputs: Sequences | None = None,
    sequence_weights: Values | None = None,
    max_iter: int | None = EM.max_iter,
    tol: float = EM.tol,
    method: str = EM.method,
    initialization: Initialization = EM.initialization,
    n_init: int | None = EM.n_init,
    parameters: Sequence[str] | None = None,
    prior: Prior | None = None,
    smoothing: DeletedInterpolation | None = None,
    speakers: Sequence[Any] | None = None,
    boundaries: Sequence[Sequence[int] | None] | None = None,
    phones: Sequence[Sequence[Any] | None] | None = None,
    unconstrained_iter: int = 0,
    resume: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> History:
    """Train an HMM, a Transcriber, or all the words of a Recognizer at once, by maximum likelihood.

    A recognizer's duration terms and rejector are then fitted, even with ``max_iter=0``. A
    ``TemplateRecognizer`` gets its templates, and the history is empty.

    Args:
        model: The model to train, in place.
        sequences: A list of ``(T, D)`` arrays or tensors, of any lengths.
        labels: For a Recognizer, each sequence's label. For a Transcriber, its transcript, or None
            to allow any sequence of units.
        lengths: Each sequence's length, if ``sequences`` is one concatenated or padded array.
        states: For an HMM, each frame's state, by number or name, or -1 or None if it is unknown.
            They are laid out as ``sequences`` is. If all are known, training is plain counting.
        inputs: Each frame's inputs, laid out likewise, for ``transition_inputs`` or ``Regression``.
        sequence_weights: How many times each sequence counts. Duration terms and rejectors ignore
            the weights.
        max_iter: The maximum number of EM iterations. By default EM runs to convergence, but
            stops with a warning after 1,000 iterations.
        tol: Stop when the log likelihood per frame gains less than this. 0 never stops early.
        method: ``"baum_welch"``; ``"viterbi"``, to count along the best paths only; or
            ``"variational"``, for Bayesian inference that empties the states that are not needed.
        initialization: How to set the initial parameters, if the model is not ``initialized``.
        n_init: Train from this many initialisations, and keep the most likely model. By default,
            an untrained HMM that is not left-to-right tries up to 8 briefly, and the best goes on.
        parameters: The groups to update, among ``start``, ``transitions``, ``means``,
            ``covariances``, ``weights``, ``durations`` and ``other``. By default, all parameters
            that require a gradient. Uninitialised emissions still get initial values.
        prior: Pseudo-counts for MAP estimation, or for variational Bayes.
        smoothing: Smooths discrete or semi-continuous emission probabilities after EM.
        speakers: Each sequence's speaker. Smoothing holds out whole speakers, and a codebook may be
            initialised from the first one. Speaker-adaptive training fits a transform to each.
        boundaries: For each sequence, None or the frame at which each state after the first
            starts. A left-to-right model is initialised from any given, instead of equal segments.
        phones: For a phoneme codebook or diphone templates: for each sequence, None or a list of
            ``(phone, first frame, end frame)``.
        unconstrained_iter: Further iterations that train a Transcriber on its own free decoding
            into units, ignoring the transcripts (Juang and Rabiner, section 4.1).
        resume: A folder in which a ``LargeVocabularyTranscriber`` saves each stage of its training.
            The same call then resumes from there, with the same result.
        seed: Seeds the initialisation and any other random choice.
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.

    Returns:
        The log likelihood at the start of each iteration, or for variational Bayes the evidence
        lower bound. It never falls, except under a MAP prior or for diphone templates, whose
        segments are weighted.

    Example:
        >>> import torch, hmmtorch as ht
        >>> x = torch.tensor([0.1, -0.1, 0.0, 5.1, 4.9, 5.0])[:, None]
        >>> hmm = ht.HMM(ht.GaussianMixture(2, 1), "left_to_right")
        >>> history = ht.fit(hmm, [x, x + 1, x + 2])
        >>> history.converged, hmm.emissions.means.flatten().round().tolist()
        (True, [1.0, 6.0])
    """
    em = _stage(EM, locals())
    em.check(model)
    process_group = ProcessGroup.current() if distributed else SINGLE_PROCESS
    annotations: dict[str, Any] = {"speakers": speakers, "boundaries": boundaries, "phones": phones}
    annotations |= {"lengths": lengths, "weights": sequence_weights}
    for name, values in {"states": states, "inputs": inputs}.items():
        if values is not None:
            trainer_for(model).require(name)
            annotations[name] = values
    if not model.initialized:
        model.column_names = {}
    batches = model.batches(sequences, labels, process_group=process_group, **annotations)
    named = {"sequences": column_names(sequences), "inputs": column_names(inputs)}
    model.column_names = {x: y for x, y in named.items() if y} | dict(model.column_names)
    folder = None if resume is None else user_path(resume)
    return em.run(model, batches, seed=seed, progress=progress, resume=folder)


def fit_discriminative(
    model: SequenceModel,
    sequences: Sequences,
    labels: Sequence[Any],
    *,
    lengths: Lengths = None,
    sequence_weights: Values | None = None,
    speakers: Sequence[Any] | None = None,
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
    frame_boost: float | None = None,
    feature_noise: float | None = None,
    resume: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> Epochs:
    """Refine a trained recognizer, in place, with a discriminative objective such as MMI.

    Each epoch's parameters are averaged over its steps. The model is left in evaluation mode.

    Args:
        model: A recognizer or transcriber that ``fit`` has trained.
        sequences, lengths, sequence_weights, speakers: As for ``fit``.
        labels: Each sequence's label or transcript.
        objective: The loss. By default, ``MMI()``.
        held_out: Validation sequences and their labels. If given, the epoch with the lowest loss on
            them is kept, unless it makes clearly more errors than the starting model, which is
            itself a candidate.
        epochs: The maximum number of passes over the data.
        lr: The learning rate.
        network_lr: The learning rate of a neural emission's network, in place of ``lr``.
        batch_size: Sequences per step. By default 32, but on a GPU, Adam trains word HMMs in
            steps up to four times as large, with its settings scaled to match.
        anchoring: Weight decay towards the starting model: each step moves the parameters
            ``lr * anchoring`` of the way back. Adam then drifts at most about ``1 / anchoring``.
        patience: Stop after this many epochs with no new best on ``held_out``.
        optimizer: A torch optimizer class, or any callable that takes the parameters and ``lr=``.
            Its step must need no closure. Or ``ExtendedBaumWelch()`` or ``CorrectiveCounts()``,
            which take one step per epoch and ignore ``lr``, ``batch_size`` and ``anchoring``.
        parameters: The groups to update: those of ``fit``, and ``network``.
        scoring: ``"forward"`` or ``"viterbi"`` while training. By default, the recognizer's.
        frame_boost: For a ``LargeVocabularyTranscriber`` whose vocabulary is too large for the
            exact search: added to a competitor's scaled score for each frame at which it has the
            wrong phone. By default 0.1.
        feature_noise: For a ``LargeVocabularyTranscriber``: the standard deviation of the noise
            that is added to the frames, as a fraction of a Gaussian's. By default 0.45.
        resume: A folder in which the state is saved after each epoch. The same call on the same
            starting model then resumes from there, with exactly the same result.
        seed: Seeds the shuffling and any dropout.
        progress, distributed: As for ``fit``.

    Returns:
        The loss and error rate of each epoch, where epoch 0 is the starting model.

    Example:
        >>> import torch, hmmtorch as ht
        >>> data, labels = [torch.linspace(0, x, 9) for x in (1, 3, 2, 4)], ["a", "a", "b", "b"]
        >>> model = ht.Recognizer(ht.HMM(ht.GaussianMixture(2, 1), "left_to_right"), ["a", "b"])
        >>> _ = ht.fit(model, data, labels)
        >>> epochs = ht.fit_discriminative(model, data, labels, objective=ht.MMI(), epochs=3)
        >>> len(epochs), epochs[-1].loss < epochs[0].loss
        (4, True)
    """
    trainer_for(model).require("discriminative", "Discriminative training")
    if labels is None:
        raise InputError("Discriminative training needs labels, one for each sequence.")
    is_pair = isinstance(held_out, tuple | list) and len(held_out) == 2 and held_out[1] is not None
    if held_out is not None and not is_pair:
        raise InputError("held_out must be a pair (sequences, labels), or None.")
    stage = _stage(Discriminative, locals() | {"objective": objective or MMI()})
    process_group = ProcessGroup.current() if distributed else SINGLE_PROCESS
    held_out_batches = model.batches(*held_out, process_group=process_group) if held_out else None
    annotations: dict[str, Any] = {"lengths": lengths, "weights": sequence_weights}
    batches = model.batches(
        sequences, labels, speakers=speakers, process_group=process_group, **annotations
    )
    folder = None if resume is None else user_path(resume)
    return stage.run(model, batches, held_out_batches, seed=seed, progress=progress, resume=folder)
