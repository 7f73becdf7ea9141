"""scikit-learn estimators whose samples are sequences. They need the ``sklearn`` extra."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse

from hmmtorch.batching.columns import by_name, column_names
from hmmtorch.batching.sequences import Values, as_array, as_frames, checked_weights, lengths_of
from hmmtorch.component import constructor_arguments
from hmmtorch.emissions import Emission, GaussianMixture
from hmmtorch.errors import InputError, check_choice, missing_extra
from hmmtorch.features import Deltas
from hmmtorch.models import HMM, Recognizer
from hmmtorch.training import MCE, MMI, BoostedMMI, Corrective, Objective, fit, fit_discriminative
from hmmtorch.workflows.setup import choose_device

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError(missing_extra("sklearn")) from error

__all__ = ["FrameTransformer", "HMMClassifier"]

_OBJECTIVES: dict[str, Any] = {
    "ml": None,
    "mmi": MMI,
    "boosted_mmi": BoostedMMI,
    "mce": MCE,
    "corrective": Corrective,
}
# The cross-validation of n_states="auto".
_STATES, _MAX_ERGODIC_STATES, _FOLDS = (1, 2, 4, 8, 16, 32, 64), 8, 3
_QUICK_FIT = {"max_iter": 2, "n_init": 1, "progress": False}


class _Size(NamedTuple):
    states: Any
    components: int
    deltas: int = 0


def _with_deltas(sequences: list[torch.Tensor], order: int) -> list[torch.Tensor]:
    if not order:
        return sequences
    deltas = Deltas(order=order)
    return [deltas(x[None].cpu().double(), torch.tensor([len(x)]))[0] for x in sequences]


def _brier(scores: torch.Tensor, targets: Any, weights: Any) -> float:
    """The Brier score at the best acoustic scale. On few sequences it is far steadier than
    the error rate, and it ranks the models that make no error."""
    truth, scores = torch.eye(scores.shape[1])[targets], scores.clamp(min=-1e30)
    scales = 2.0 ** torch.arange(-10, 8)
    errors = (((scale * scores).softmax(1) - truth).square().sum(1) for scale in scales)
    return min(float(x.numpy() @ weights) for x in errors)


def _rows(X: Any) -> list[Any]:
    """The sequences of ``X``. A table is checked as scikit-learn checks one."""
    if hasattr(X, "__array__") and not isinstance(X, torch.Tensor | np.ndarray):
        X = as_array(X)
    ragged = getattr(X, "ndim", 0) == 1 and X.dtype == object
    if issparse(X) or (isinstance(X, np.ndarray) and not ragged and X.dtype.kind not in "SU"):
        try:
            check_array(X, dtype=None, ensure_all_finite=False, allow_nd=True)
        except ValueError as error:
            message = f"X must be a list of sequences, or an array of them. {error}"
            raise InputError(message) from None
    return list(X)


def _sequences(X: Any, n_features: int | None = None, names: Any = None) -> list[torch.Tensor]:
    """Validate ``X``. Each row of a 2-D ``X`` is a sequence with one feature."""
    if isinstance(X, np.ndarray) and X.ndim > 1 and X.dtype == object:
        with contextlib.suppress(ValueError):  # as_frames names the row that has text.
            X = as_array(X).astype(float)
    lengths_of(rows := by_name(_rows(X), names, "X"))
    width = n_features or as_frames(rows[0], 0).shape[1]
    return [as_frames(row, index, width) for index, row in enumerate(rows)]


class _SequenceEstimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


class HMMClassifier(ClassifierMixin, _SequenceEstimator):
    """A classifier with one HMM per class.

    ``X`` is a list of ``(frames, features)`` arrays of any lengths, or one 3-D array.

    Args:
        n_states: The number of states per class. ``"auto"`` cross-validates it on the training
            set. For mixtures it also chooses the order of deltas, and ``n_components`` if it is 1.
        n_components, covariance, variance_floor: As for ``GaussianMixture``.
        emissions: An emission class, such as ``Poisson`` or ``Categorical``, or a factory for one.
            It is passed whichever of the settings above it accepts.
        topology, max_skip, force_end, missing: As for ``HMM``.
        objective: ``"ml"`` stops after EM. ``"mmi"``, ``"boosted_mmi"``, ``"mce"``,
            ``"corrective"`` or an ``Objective`` then trains discriminatively.
        class_priors: The classes' ``"empirical"`` frequencies, or ``"uniform"``.
        max_iter, tol, n_init: As for ``fit``.
        epochs, lr: As for ``fit_discriminative``.
        device: ``"auto"`` (CUDA if available), ``"cpu"``, ``"cuda"`` or ``"cuda:N"``.
        random_state: An integer seed, a ``RandomState`` or None, as in scikit-learn.

    Attributes:
        recognizer_: The trained ``Recognizer``. Its labels are indices into ``classes_``.
        n_states_, n_components_, deltas_: The sizes in use. ``deltas_`` is the order of the time
            derivatives that are appended to the frames. ``recognizer_`` expects them in its input.
        classes_, n_features_in_, n_iter_: The labels, the frame size and the EM iterations run.

    Example:
        >>> import numpy as np
        >>> from hmmtorch.sklearn import HMMClassifier
        >>> X = [np.linspace(0, end, n)[:, None] for end in (1, -1) for n in (10, 15, 20)]
        >>> classifier = HMMClassifier(n_states=3).fit(X, ["up"] * 3 + ["down"] * 3)
        >>> classifier.predict([np.linspace(0, -1, 12)[:, None]]).tolist()
        ['down']
    """

    def __init__(
        self,
        n_states: int | str = 5,
        *,
        n_components: int = 1,
        covariance: str = "diagonal",
        variance_floor: float = 0.01,
        emissions: Callable[..., Emission] = GaussianMixture,
        topology: str | Values = "left_to_right",
        max_skip: int = 0,
        force_end: bool = False,
        missing: str = "error",
        objective: str | Objective = "ml",
        class_priors: str = "empirical",
        max_iter: int | None = None,
        tol: float = 1e-4,
        n_init: int | None = None,
        epochs: int = 10,
        lr: float = 0.02,
        device: str = "auto",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_states, self.n_components, self.covariance = n_states, n_components, covariance
        self.variance_floor, self.emissions, self.missing = variance_floor, emissions, missing
        self.topology, self.max_skip, self.force_end = topology, max_skip, force_end
        self.objective, self.class_priors = objective, class_priors
        self.epochs, self.lr = epochs, lr
        self.max_iter, self.tol, self.n_init = max_iter, tol, n_init
        self.device, self.random_state = device, random_state

    def fit(self, X: Any, y: Any, sample_weight: Values | None = None) -> Self:
        """Train on sequences ``X``. ``y`` and ``sample_weight`` have one entry per sequence."""
        sequences, y = _sequences(X), column_or_1d(y, warn=True)
        check_classification_targets(y)
        objective = self.objective
        if not isinstance(objective, Objective):
            kind = _OBJECTIVES[check_choice("objective", objective, _OBJECTIVES)]
            objective = kind and kind()
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = checked_weights(sample_weight, "sample_weight")
        if not len(sequences) == len(y) == len(weights):
            sizes = f"{len(y)} labels and {len(weights)} weights"
            raise InputError(f"X has {len(sequences)} sequences, but there are {sizes}.")
        kept = np.flatnonzero(weights)
        classes, targets = np.unique(y[kept], return_inverse=True)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        counts, size = np.bincount(targets, weights[kept]), _Size(self.n_states, self.n_components)
        if auto := isinstance(self.n_states, str):
            check_choice("n_states", self.n_states, ["auto"])
        model = self._recognizer(sequences, counts, seed, size._replace(states=3) if auto else size)
        for _ in model.batches(sequences) if auto or len(kept) < len(y) else ():
            pass  # Validate before dropping or splitting, so that errors give the index in X.
        self.n_features_in_, sequences = sequences[0].shape[1], [sequences[i] for i in kept]
        if auto:
            mixture = isinstance(model.emissions, GaussianMixture)
            size = self._choose(sequences, targets, weights[kept], seed, mixture=mixture)
            sequences = _with_deltas(sequences, size.deltas)
            model = self._recognizer(sequences, counts, seed, size)
        self.n_states_, self.n_components_, self.deltas_ = size
        data = model, sequences, targets.tolist()
        common: dict[str, Any] = {"seed": seed, "progress": False}
        common["sequence_weights"] = None if sample_weight is None else weights[kept]
        history = fit(*data, max_iter=self.max_iter, tol=self.tol, n_init=self.n_init, **common)
        if isinstance(objective, Objective):
            fit_discriminative(*data, objective=objective, epochs=self.epochs, lr=self.lr, **common)
        self.recognizer_, self.classes_, self.n_iter_ = model, classes, len(history)
        self._names = column_names(_rows(X))
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class of each sequence in ``X``."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """Class posteriors of ``X``, ``(sequences, classes)``. They are not calibrated."""
        return np.exp(self.predict_log_proba(X))

    @torch.no_grad()
    def predict_log_proba(self, X: Any) -> NDArray[np.float64]:
        """Log class posteriors of ``X``, ``(sequences, classes)``. After ``"ml"`` they follow from
        Bayes' rule and are overconfident. After another objective they use its acoustic scale."""
        check_is_fitted(self)
        sequences = _sequences(X, self.n_features_in_, getattr(self, "_names", None))
        batches = self.recognizer_.batches(_with_deltas(sequences, getattr(self, "deltas_", 0)))
        scores = batches.map(self.recognizer_.hypothesis_scores).double()
        for index in (scores == -torch.inf).all(1).nonzero()[:1, 0].tolist():
            raise InputError(
                f"X[{index}], of {batches.lengths[index]} frames, has zero likelihood under every "
                "class. If it is too short, use fewer states, max_skip=1 or force_end=False."
            )
        return scores.log_softmax(1).cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def _choose(
        self, sequences: list[torch.Tensor], targets: Any, weights: Any, seed: int, *, mixture: bool
    ) -> _Size:
        """Try each number of states with each order of deltas, and then more components."""
        if not isinstance(self.topology, str):
            raise InputError('n_states="auto" needs a named topology, since a mask fixes the size.')
        counts, rng = np.bincount(targets), np.random.default_rng(seed)
        if counts.max() < 2:
            raise InputError('n_states="auto" needs a class with at least 2 sequences.')
        # Each class is dealt out to the folds in turn. One with a single sequence always trains.
        order, folds = np.lexsort([rng.random(len(targets)), targets]), np.empty_like(targets)
        folds[order] = np.arange(len(targets)) % _FOLDS
        folds[counts[targets] < 2] = -1
        extended = functools.cache(functools.partial(_with_deltas, sequences))

        @functools.cache
        def loss(size: _Size) -> float:
            data, scores = extended(size.deltas), torch.zeros(len(targets), len(counts)).double()
            for fold in np.unique(folds[folds >= 0]):
                held = folds == fold
                train, test = ([data[i] for i in np.flatnonzero(x)] for x in (~held, held))
                model = self._recognizer(data, np.bincount(targets, weights), seed, size)
                options: dict[str, Any] = {"sequence_weights": weights[~held], **_QUICK_FIT}
                fit(model, train, targets[~held].tolist(), seed=seed, **options)
                with torch.no_grad():
                    found = model.batches(test).map(model.hypothesis_scores)
                scores[held] = found.cpu().double()
            return _brier(scores[folds >= 0], targets[folds >= 0], weights[folds >= 0])

        most = min(map(len, sequences)) if self.topology == "left_to_right" else _MAX_ERGODIC_STATES
        states = [x for x in _STATES if x <= most]
        sizes = [_Size(x, self.n_components, y) for y in range(1 + 2 * mixture) for x in states]
        best = min(sizes, key=loss)
        if mixture and self.n_components == 1:
            fewer = sorted({1, max(1, best.states // 4), max(1, best.states // 2), best.states})
            sizes += [_Size(x, y, best.deltas) for y in (2, 4) for x in fewer]
        return min(sizes, key=loss)

    def _emissions(self, sequences: list[torch.Tensor], size: _Size) -> Emission:
        factory = self.emissions
        if not callable(factory) or isinstance(factory, Emission):
            raise InputError(
                f"emissions must be a class, such as hmmtorch.Poisson, not {factory!r}."
            )
        options = {name: getattr(self, name) for name in ("covariance", "variance_floor")}
        options["n_states"], options["n_components"], _ = size
        options["n_features"] = sequences[0].shape[1]
        accepted = set(constructor_arguments(getattr(factory, "func", factory)))
        if not accepted & {"n_states", "n_features"}:  # It takes **kwargs.
            accepted |= {"n_states", "n_features"}
        if "n_symbols" in accepted:
            options["n_symbols"] = 1 + max(int(x.nan_to_num(0).max()) for x in sequences)
        accepted -= set(getattr(factory, "keywords", ()))
        try:
            return factory(**{name: value for name, value in options.items() if name in accepted})
        except TypeError as error:
            advice = "Give a function of n_states and n_features that builds them."
            raise InputError(f"The emissions cannot be built: {error}. {advice}") from error

    def _recognizer(
        self, sequences: list[torch.Tensor], counts: NDArray[Any], seed: int, size: _Size
    ) -> Recognizer:
        names = "max_skip", "force_end", "missing"
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            emissions = self._emissions(sequences, size)
            hmm = HMM(emissions, self.topology, **{name: getattr(self, name) for name in names})
        kind = check_choice("class_priors", self.class_priors, ("empirical", "uniform"))
        priors = None if kind == "uniform" else dict(enumerate(counts.tolist()))
        recognizer = Recognizer(hmm, range(len(counts)), class_priors=priors)
        return recognizer.to(choose_device(self.device))


class FrameTransformer(TransformerMixin, _SequenceEstimator):
    """Applies ``transformer``, such as ``StandardScaler()`` or ``PCA(5)``, to every frame."""

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer

    def fit(self, X: Any, y: object = None) -> Self:
        """Fit to all frames of the sequences ``X``. Each frame gets its sequence's ``y`` label."""
        self._names = column_names(_rows(X))
        frames, lengths = self._concatenate(X, None)
        labels = None if y is None else np.repeat(np.asarray(y), lengths, axis=0)
        self.transformer_ = clone(self.transformer).fit(frames, labels)
        self.n_features_in_ = frames.shape[1]
        return self

    def transform(self, X: Any) -> list[NDArray[Any]]:
        """Transform each sequence in ``X`` into a ``(frames, output features)`` array."""
        check_is_fitted(self)
        frames, lengths = self._concatenate(X, self.n_features_in_)
        result = self.transformer_.transform(frames)
        dense = result.toarray() if hasattr(result, "toarray") else np.asarray(result)
        return np.split(dense, np.cumsum(lengths)[:-1])

    def _concatenate(self, X: Any, n_features: int | None) -> tuple[NDArray[Any], list[int]]:
        """The frames need not be numbers, since the transformer may encode them."""
        rows = by_name(_rows(X), getattr(self, "_names", None), "X")
        lengths = lengths_of(rows).tolist()
        parts = [np.asarray(x) if np.ndim(x) > 1 else np.asarray(x)[:, None] for x in rows]
        for index, part in enumerate(parts):
            if part.shape[1:] != (width := n_features or parts[0].shape[1],):
                raise InputError(f"X[{index}] has shape {part.shape}, not (frames, {width}).")
        return np.concatenate(parts), lengths
