"""Variational Bayes for an HMM with Gaussian or categorical emissions (Beal, 2003, chapter 3).

The M-step is the MAP one, read as a Dirichlet or Normal-Wishart posterior. The E-step is the usual
one, under the expected logarithms of the probabilities. The correction for a Gaussian's uncertainty
is the same at every frame, so it is added to that Gaussian's log mixture weight.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.batching.batches import Batches
from hmmtorch.devices import wide, widest_dtype
from hmmtorch.emissions import Categorical, GaussianMixture, Statistics
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.errors import InputError
from hmmtorch.models import HMM
from hmmtorch.training.ml.priors import Prior
from hmmtorch.training.ml.trainers import SingleHMMTrainer

_SLOW = 1e-3  # The gain per frame at which emptying states is first tried.
_TRIAL_ITERATIONS = 30
_PLENTY = 1e6  # Scaling the statistics changes no estimate, but lifts the guard on few frames.


def check_variational(model: Any, prior: Prior | None) -> None:
    emissions = model.emissions
    model.transitions.require_plain('method="variational"')
    extended = model.transitions.durations or model.transitions.silence
    plain = model.missing == "error" and not extended
    frozen = not all(x.requires_grad for x in model.parameters())
    if type(emissions) not in (GaussianMixture, Categorical) or frozen or not plain:
        raise InputError(
            'method="variational" needs GaussianMixture or Categorical emissions, with no '
            f"durations, silence, missing values or frozen parameters, not {model!r}."
        )
    matrices = type(emissions) is GaussianMixture and emissions.whitening.ndim == 4
    if prior and matrices and 0 < prior.covariance_frames <= emissions.n_features - 1:
        raise InputError(
            f"A Wishart prior needs covariance_frames above {emissions.n_features - 1}, not "
            f"{prior.covariance_frames:g}."
        )


def _dirichlet(counts: Tensor, pseudo_counts: Tensor, table: Any) -> tuple[Tensor, Tensor]:
    """Set ``table`` to the posterior mean. Returns the expected logs, and the divergence."""
    allowed = table.allowed
    after, before = ((x + 1) * allowed for x in (counts, pseudo_counts))
    table.assign(after)
    logs = (after.digamma() - after.sum(-1, keepdim=True).digamma()).where(allowed, 0.0)

    def log_beta(x: Tensor) -> Tensor:
        return x.lgamma()[allowed].sum() - x.sum(-1).lgamma()[allowed.any(-1)].sum()

    divergence = log_beta(before) - log_beta(after) + ((after - before) * logs).sum()
    return logs.where(allowed, -math.inf), divergence


def _normal_wishart(
    mixture: GaussianMixture, after: Statistics, before: Statistics
) -> tuple[Tensor, Tensor]:
    """The correction ``(S, M)`` to each updated Gaussian's log density, and the KL divergence.
    ``before`` is the prior alone, as moments about the updated means."""
    form, size, shape = FORMS[mixture.covariance], mixture.n_features, mixture.whitening.shape
    live = mixture.mixing.allowed
    beta, beta_0 = (x["mass"].where(live, 1.0) for x in (after, before))
    offset = before["first"] / beta_0[..., None]
    scatter = before["second"] - form.outer(offset * beta_0.sqrt()[..., None])
    ours = form.covariance(mixture.whitening)
    theirs = form.pool(scatter[None], before["count"][None], mixture.whitening[None].shape)[0][0]
    n, n_0 = (x["count"].sum_to_size(shape[:2])[..., None] for x in (after, before))
    if ours.ndim == 4:
        squares = (offset[..., None, :] @ form.factor(mixture.whitening)).square().sum((2, 3))
        ours, theirs = ours[:, :, None], theirs[:, :, None]
    else:  # Each variance is a Wishart of size 1. A spherical one has every feature's frames.
        squares, repeats = (offset.square() / ours).sum(2), size / shape[2]
        ours, theirs = ours[..., None, None], theirs[..., None, None]
        n, n_0 = n * repeats, n_0 * repeats
    rank, used = ours.shape[-1], (n_0 > 0).expand(ours.shape[:3])
    halves, halves_0 = ((x[..., None] - torch.arange(rank).to(x)) / 2 for x in (n, n_0))
    ratio = torch.linalg.solve(ours, theirs.where(used[..., None, None], ours))
    wishart = (
        (n - n_0) / 2 * halves.digamma().sum(-1)
        + (halves_0.lgamma() - halves.lgamma()).sum(-1)
        + n_0 / 2 * (rank * (n / n_0).log() - ratio.logdet() + ratio.diagonal(0, -2, -1).sum(-1))
        - n * rank / 2
    )
    normal = size * (beta_0 / beta - 1 - (beta_0 / beta).log()) + beta_0 * squares
    log_det = size * (halves.digamma() - (n[..., None] / 2).log()).mean((2, 3))
    divergence = wishart[used].sum() + normal[live].sum() / 2
    return (log_det - size / beta).where(live, 0.0) / 2, divergence


def _completed(prior: Prior | None, emissions: Any) -> Prior:
    """Fill in defaults to make ``prior`` proper. The variances are Fraley and Raftery's (2007)."""
    gaussian, sparse = isinstance(emissions, GaussianMixture), 1 / emissions.n_states - 1
    outcomes = emissions.n_components if gaussian else emissions.n_symbols
    prior = prior or Prior(start=sparse, transitions=sparse, weights=1 / outcomes - 1)
    if not gaussian:
        return prior
    size, given = emissions.n_features, prior.covariances
    variances = emissions.scale.square() / (emissions.n_states * outcomes) ** (2 / size)
    default = variances.mean() if emissions.covariance == "spherical" else variances
    return replace(
        prior,
        mean_frames=prior.mean_frames or 0.1,
        covariance_frames=prior.covariance_frames or size,
        covariances=default if given is None else given,
    )


class VariationalTrainer(SingleHMMTrainer):
    """Variational Bayes, with the evidence lower bound in place of the log likelihood. The model
    holds the posterior's means, and the inverse of each precision's mean."""

    def __init__(self, model: HMM, prior: Prior | None, **options: bool) -> None:
        super().__init__(model, **options)
        self._given, self._slow, self._bound = prior, _SLOW, -math.inf
        self._logs: dict[nn.Module, Tensor] = {}

    def expect(self, batches: Batches, best_path: bool, description: str) -> Statistics:
        if not self._logs:
            self._posterior = copy.deepcopy(self.model).to(widest_dtype(self.model.device))
            self._prior = _completed(self._given, self._posterior.emissions)
            self._divergence: Tensor | float = 0.0
            self._set(self._bounded(batches, description))
            for table in self._logs:
                table.register_forward_hook(lambda module, *_: self._logs[module])
        statistics = self._bounded(batches, description)
        gain, n_frames = float(statistics["log_likelihood"]) - self._bound, statistics["n_frames"]
        if gain < self._slow * n_frames:
            states = statistics["transitions"]["arcs"][0].sum(1).argsort().tolist()
            trials = (self._without(x, statistics, max(gain, 0.0), batches) for x in states)
            if better := next(filter(None, trials), None):
                statistics, self._slow = better, _SLOW
            else:
                self._slow = gain / n_frames / 10
        self._bound = float(statistics["log_likelihood"])
        return statistics

    def update(self, statistics: Statistics) -> None:
        self._set(statistics)
        self.model.load_state_dict(self._posterior.state_dict())

    def _may_revive(self) -> bool:
        return False

    def _bounded(self, batches: Batches, description: str) -> Statistics:
        trainer = SingleHMMTrainer(self._posterior, progress=self.progress)
        statistics = trainer.expect(batches, False, description)
        statistics["log_likelihood"] = statistics["log_likelihood"] - self._divergence
        return statistics

    def _without(
        self, state: int, statistics: Statistics, gain: float, batches: Batches
    ) -> Statistics | None:
        """Empty ``state``, and keep the result if its bound soon beats gaining ``gain`` per step.
        Plain EM takes hundreds of iterations to empty one of two states that share a regime."""
        graph, sums = self._posterior.transitions, statistics["transitions"]
        if sums["arcs"][0, state].sum() < 1:
            return None
        saved = copy.deepcopy(self._posterior.state_dict()), dict(self._logs), self._divergence
        keep = wide(torch.arange(graph.n_states, device=graph.final.device) != state)
        arcs = sums["arcs"] * graph.like_arcs(keep * keep[:, None], 0.0)
        emitted = statistics["emissions"].items()
        emissions = {name: (x.movedim(0, -1) * keep).movedim(-1, 0) for name, x in emitted}
        transitions = {"arcs": arcs, "start": sums["start"] * keep}
        trial = Statistics(emissions=emissions, transitions=transitions)
        goal, last = float(statistics["log_likelihood"]), -math.inf
        for left in range(_TRIAL_ITERATIONS, 0, -1):
            self._set(trial)
            trial = self._bounded(batches, f"Trying without state {state}")
            bound, goal = float(trial["log_likelihood"]), goal + gain
            if bound > goal and trial["transitions"]["arcs"][0, state].sum() < 1:
                return trial
            if bound + left * (bound - last - gain) < goal:
                break
            last = bound
        self._posterior.load_state_dict(saved[0])
        self._logs, self._divergence = saved[1:]
        return None

    def _set(self, statistics: Statistics) -> None:
        """The M-step of the posterior."""
        model = self._posterior
        emissions: Any = model.emissions
        after = self._prior.added_to(statistics, model)
        if gaussian := isinstance(emissions, GaussianMixture):
            emissions.update(after["emissions"] * _PLENTY)
        zeros = {name: Statistics(statistics[name]) * 0 for name in ("emissions", "transitions")}
        before = self._prior.added_to(Statistics(zeros), model)
        table, counts = (emissions.mixing, "shares") if gaussian else (emissions.table, "counts")
        places = {
            model.transitions.start: ("transitions", "start"),
            model.transitions.arcs: ("transitions", "arcs"),
            table: ("emissions", counts),
        }
        found = {x: _dirichlet(after[a][b], before[a][b], x) for x, (a, b) in places.items()}
        self._logs = {x: logs for x, (logs, _) in found.items()}
        self._divergence = sum(divergence for _, divergence in found.values())
        if gaussian:
            lack, divergence = _normal_wishart(emissions, after["emissions"], before["emissions"])
            self._logs[table] += lack
            self._divergence += divergence
