"""One ergodic Gaussian sequence of a million frames."""

import bisect
import itertools
from typing import Any

import torch
from digits import product_weights
from harness import Contestant, race

import hmmtorch as ht

_FRAMES, _FEATURES = 1_000_000, 4


def _walk(trans: torch.Tensor) -> torch.Tensor:
    """A state path. ``HMM.sample`` takes S² steps a frame, which is minutes for 64 states here."""
    rows, draws = trans.cumsum(1)[:, :-1].tolist(), torch.rand(_FRAMES - 1).tolist()
    states = itertools.accumulate(draws, lambda at, draw: bisect.bisect(rows[at], draw), initial=0)
    return torch.tensor(list(states))


def _race(n_states: int, device: torch.device, repeats: int) -> None:
    import jax
    import jax.numpy as jnp
    from dynamax import hidden_markov_model as dynamax
    from hmmlearn.hmm import GaussianHMM

    torch.manual_seed(0)
    means, variances = 1.5 * torch.randn(n_states, _FEATURES), 0.5 + torch.rand(n_states, _FEATURES)
    trans = (torch.randn(n_states, n_states) + 4 * torch.eye(n_states)).double().softmax(1)
    hmm = ht.HMM(ht.GaussianMixture.from_parameters(means, variances), transition_probs=trans)
    hmm = hmm.float().requires_grad_(False)
    frames = hmm.emissions.sample(_walk(trans))
    start = torch.full((n_states,), 1 / n_states).double()
    hmm.to(device)

    peer = GaussianHMM(n_states, "diag", implementation="scaling")
    peer.startprob_, peer.transmat_ = start.numpy(), trans.numpy()
    peer.means_, peer.covars_ = means.double().numpy(), variances.double().numpy()
    values = frames.double().numpy()

    matrix, bias = map(jnp.asarray, product_weights(means, variances, torch.ones(n_states)))
    graph, ready = (jnp.asarray(start.float()), jnp.asarray(trans.float())), jnp.asarray(frames)

    def jitted(operation: Any) -> Any:
        run = jax.jit(lambda x: operation(*graph, jnp.concatenate([x, x**2], 1) @ matrix + bias))
        return lambda: run(ready).block_until_ready()

    tasks = {
        "Likelihood": (
            lambda: hmm.log_prob([frames])[0],
            lambda: peer.score(values),
            jitted(lambda *x: dynamax.hmm_filter(*x).marginal_loglik),
        ),
        "Posteriors": (
            lambda: hmm.posteriors([frames])[0],
            lambda: peer.predict_proba(values),
            jitted(lambda *x: dynamax.hmm_smoother(*x).smoothed_probs),
        ),
        "Viterbi": (
            lambda: hmm.viterbi([frames]).paths[0],
            lambda: peer.predict(values),
            jitted(dynamax.hmm_posterior_mode),
        ),
    }
    for task, (ours, theirs, in_jax) in tasks.items():
        slack = 1e-4 if task == "Viterbi" else 0.0  # float32 emissions can tip a near tie.
        contestants = [
            Contestant("hmmtorch", ours),
            Contestant("hmmlearn", theirs, may_differ=slack),
            # Its Viterbi scores grow in float32, and by the end cannot tell close paths apart.
            Contestant("dynamax", in_jax, may_differ=1000 * slack),
        ]
        title = f"{task} of a million frames, {n_states} states"
        race(title, contestants, min(3, repeats), rtol=1e-2)  # dynamax sums in float32.


def long_sequence(device: torch.device, repeats: int) -> None:
    for n_states in (8, 64):
        _race(n_states, device, repeats)
