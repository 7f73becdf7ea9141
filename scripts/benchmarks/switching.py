"""Switching regressions and input-driven transitions, fitted from one start to one optimum."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from harness import Contestant, race

import hmmtorch as ht

_FRAMES, _STATES = 100_000, 3
_STATSMODELS_FRAMES = 5_000
_TOL = 1e-7  # Per frame.


def _chain(stay: float, n_states: int = _STATES) -> np.ndarray:
    return stay * np.eye(n_states) + (1 - stay) / n_states


def _ours(start: ht.HMM, y: Any, inputs: Any) -> Callable[..., Any]:
    def run(n_left_out: int = 0) -> list[float]:
        size = len(y) - n_left_out
        given: Any = {} if inputs is None else {"inputs": [inputs[:size]]}
        return ht.fit(copy.deepcopy(start), [y[:size]], tol=_TOL, progress=False, **given)

    return run


def _statsmodels(
    start: ht.HMM, ours: Any, y: Any, moves: Any, coefficients: Any, **columns: Any
) -> Contestant:
    """It fits only the first frames, and is held to what ``ours`` gives without the rest."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    size = min(len(y), _STATSMODELS_FRAMES)
    parts = moves, coefficients, torch.as_tensor(start.emissions.covariances).numpy(force=True)
    first, options = (
        np.concatenate([*map(np.ravel, parts)]),
        {x: z[:size] for x, z in columns.items()},
    )

    def run() -> float:
        model = MarkovRegression(y[:size], start.n_states, switching_variance=True, **options)
        return model.fit(first, cov_type="none").llf

    return Contestant(
        "statsmodels", run, size / len(y), lambda own, _: (own, ours(len(y) - size)[-1])
    )


def _regression(title: str, start: ht.HMM, y: Any, inputs: Any, repeats: int) -> None:
    """With no ``inputs``, an autoregression of order 1. dynamax gets our number of iterations."""
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import LinearRegressionHMM

    ours, emissions = _ours(start, y, inputs), start.emissions
    y, inputs = (y[1:], y[:-1]) if inputs is None else (y, inputs)
    names = "intercepts", "coefficients", "covariances"
    biases, slopes, variances = (getattr(emissions, x).numpy(force=True) for x in names)
    moves, n_iter = start.transition_probs.numpy(force=True), len(ours())
    peer = LinearRegressionHMM(start.n_states, inputs.shape[1], 1)
    params, props = peer.initialize(
        initial_probs=jnp.asarray(start.start_probs.numpy(force=True)),
        transition_matrix=jnp.asarray(moves),
        emission_weights=jnp.asarray(slopes),
        emission_biases=jnp.asarray(biases),
        emission_covariances=jnp.asarray(variances[..., None]),
    )

    def in_jax(y: Any, inputs: Any) -> Any:
        fitted, _ = peer.fit_em(params, props, y, inputs, num_iters=n_iter, verbose=False)
        return peer.marginal_log_prob(fitted, y, inputs)

    linear, compiled = np.concatenate([biases, slopes[:, 0]], 1).T, jax.jit(in_jax)
    contestants = [
        Contestant("hmmtorch", lambda: ours()[-1]),
        _statsmodels(start, ours, y, moves.T[:-1], linear, exog=inputs),
        Contestant("dynamax", lambda: float(in_jax(y, inputs))),
        Contestant("dynamax, already compiled", lambda: float(compiled(y, inputs))),
    ]
    race(title, contestants, repeats, rtol=3e-4, atol=2.0)


def _driven(repeats: int) -> None:
    """dynamax has no such model, so L-BFGS maximises its filter's likelihood."""
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_filter
    from scipy.optimize import minimize

    def model(means: list[float], stay: float) -> ht.HMM:
        emissions = ht.GaussianMixture.from_parameters(np.c_[means], np.ones((_STATES, 1)))
        return ht.HMM(emissions, transition_probs=_chain(stay), transition_inputs=2)

    truth, start = model([0, 2.5, 5], 0.85), model(means := [0.5, 2, 4], 0.5)
    truth.transition_coefficients = torch.randn(_STATES, _STATES, 2) / 2
    inputs = torch.randn(_FRAMES, 2).double()
    y, design = truth.sample(_FRAMES, inputs=inputs).frames.numpy(), np.c_[np.ones(_FRAMES), inputs]
    logits = np.zeros((3, _STATES, _STATES))
    logits[0] = np.log(_chain(0.5) / _chain(0.5)[:, -1:])

    @jax.jit
    @jax.value_and_grad
    def loss(x: Any, y: Any, design: Any) -> Any:
        moves = jax.nn.softmax(jnp.tensordot(design[1:], x[6:].reshape(logits.shape), 1))
        scores = jax.scipy.stats.norm.logpdf(y, x[:3], jnp.exp(x[3:6]))
        return -hmm_filter(jnp.ones(_STATES) / _STATES, moves, scores).marginal_loglik / _FRAMES

    def in_jax() -> float:
        data, first = (jnp.asarray(y), jnp.asarray(design)), np.r_[means, 0, 0, 0, logits.ravel()]
        with_gradient = lambda x: [np.asarray(z, float) for z in loss(x, *data)]  # noqa: E731
        found = minimize(with_gradient, first, jac=True, method="L-BFGS-B", options={"ftol": _TOL})
        return -_FRAMES * found.fun

    moves, ours = logits[..., :-1].transpose(0, 2, 1), _ours(start.float(), y, inputs)
    contestants = [
        Contestant("hmmtorch", lambda: ours()[-1]),
        _statsmodels(start, ours, y, moves, means, exog_tvtp=design),
        Contestant("dynamax, already compiled", in_jax),
    ]
    race("Fitting transitions driven by 2 inputs", contestants, repeats, rtol=3e-4, atol=2.0)


def switching(device: torch.device, repeats: int) -> None:
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

    def model(kind: Any, intercepts: Any, slopes: Any, variances: Any, stay: float) -> ht.HMM:
        emissions = kind.from_parameters(intercepts, np.array(slopes)[:, None], variances)
        return ht.HMM(emissions, transition_probs=_chain(stay, len(slopes)))

    torch.manual_seed(0)
    truth = model(ht.Autoregressive, [-1, 0, 2], [[0.9], [-0.5], [0.3]], [1, 0.5, 2], 0.9)
    start = model(ht.Autoregressive, [-0.5, 0, 1], [[0.5], [0], [0.1]], [2, 2, 2], 0.5).float()
    y = truth.sample(_FRAMES).frames.numpy()
    _regression("Fitting a switching autoregression", start.to(device), y, None, repeats)

    truth = model(ht.Regression, [-1, 0, 2], [[2, 0], [-1, 1], [0, -2]], [1, 0.5, 2], 0.9)
    start = model(ht.Regression, [-0.5, 0, 1], [[1, 0], [0, 0], [0, -1]], [2, 2, 2], 0.5).float()
    inputs = torch.randn(_FRAMES, 2).double().numpy()
    y = truth.sample(_FRAMES, inputs=inputs).frames.numpy()
    _regression("Fitting a switching regression", start.to(device), y, inputs, repeats)
    _driven(repeats)

    start = model(ht.Autoregressive, [0, 0.5], [[1], [0.8]], [0.2, 2], 0.5).float().to(device)
    _regression("Fitting 226 frames of `fedfunds`", start, np.c_[fedfunds], None, repeats)
