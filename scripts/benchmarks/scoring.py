"""Scoring every utterance against every word."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from digits import Digits, product_weights, sorted_batches, to_hmmlearn, to_pomegranate
from harness import Contestant, race
from torch import Tensor

_HMMLEARN_STRIDE = 100


def _pomegranate(digits: Digits, device: torch.device, size: int) -> Callable[[], Tensor]:
    """Padded batches, read at each sequence's last frame. That beats a batch for each length."""
    models = [to_pomegranate(hmm, device) for hmm in digits.hmms()]
    batches = sorted_batches(digits.sequences, size)

    def run() -> Tensor:
        scores = torch.empty(len(digits.sequences), len(models), device=device)
        for frames, lengths, positions in batches:
            for word, model in enumerate(models):
                alpha = model.forward(frames.to(device))
                last = alpha[torch.arange(len(lengths)), lengths - 1]
                scores[positions, word] = last.logsumexp(1)
        return scores

    return run


def _hmmlearn(digits: Digits) -> Contestant:
    models = [to_hmmlearn(hmm) for hmm in digits.hmms()]
    some = [x.numpy() for x in digits.sequences[::_HMMLEARN_STRIDE]]
    return Contestant(
        "hmmlearn",
        lambda: [[model.score(x) for model in models] for x in some],
        share=len(some) / len(digits.sequences),
        compared=lambda own, ours: (own, ours[::_HMMLEARN_STRIDE]),
    )


def _products(digits: Digits) -> tuple[Tensor, Tensor]:
    mixture: Any = digits.recognizer.emissions
    values = mixture.means, mixture.covariances, mixture.weights
    return product_weights(*(value.detach().cpu() for value in values))


def _log_sum(components: Any) -> Any:
    """Over the leading axis. XLA fuses this form, and not a reduction over a short last axis."""
    import jax.numpy as jnp

    top = jnp.maximum(jnp.maximum(*components[:2]), jnp.maximum(*components[2:]))
    return top + jnp.log(sum(jnp.exp(component - top) for component in components))


def _dynamax(digits: Digits, size: int) -> Callable[[], np.ndarray]:
    """Its jitted filter over matrix-product emissions, with the batches ready on the device."""
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_filter

    matrix, bias = (
        jnp.asarray(part.unflatten(-1, (-1, 4)).movedim(-1, 0)) for part in _products(digits)
    )
    hmms = [hmm.requires_grad_(False) for hmm in digits.hmms()]
    start = jnp.asarray(torch.stack([hmm.log_start.exp() for hmm in hmms]))
    trans = jnp.asarray(torch.stack([hmm.log_trans.exp() for hmm in hmms]))
    each_word = jax.vmap(lambda *graph: hmm_filter(*graph).marginal_loglik, (0, 0, 1))

    @jax.jit
    def score(frames: Any, lengths: Any) -> Any:
        expanded = jnp.concatenate([frames, frames**2], -1)
        states = _log_sum([expanded @ w + b for w, b in zip(matrix, bias, strict=True)])
        inside = jnp.arange(frames.shape[1]) < lengths[:, None]
        states = jnp.where(inside[..., None], states, 0.0).reshape(*inside.shape, len(hmms), -1)
        return jax.vmap(each_word, (None, None, 0))(start, trans, states)

    batches = sorted_batches(digits.sequences, size)
    ready = [(jnp.asarray(frames), jnp.asarray(lengths.int())) for frames, lengths, _ in batches]
    order = torch.cat([positions for *_, positions in batches]).argsort().numpy()
    return lambda: np.concatenate([score(*batch) for batch in ready])[order]


def _best_word(own: np.ndarray, ours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """dynamax raises any probability below 1e-15 to that, and pomegranate lets it underflow. Both
    then misjudge many words that fit badly, so they are held to the best words' scores."""
    return own[np.arange(len(own)), ours.argmax(1)], ours.max(1)


def _matrix_products(digits: Digits, device: torch.device) -> list[Contestant]:
    """The floor: just ``[x, x²] @ W``, into memory that is already there."""
    frames = torch.cat(digits.sequences)
    expanded, matrix = torch.cat([frames, frames**2], 1), _products(digits)[0]
    out = expanded @ matrix
    arrays, tensors = (
        [t.numpy() for t in (expanded, matrix, out)],
        [t.to(device) for t in (expanded, matrix, out)],
    )

    def in_numpy() -> None:
        np.matmul(arrays[0], arrays[1], out=arrays[2])

    def in_torch() -> None:
        torch.mm(tensors[0], tensors[1], out=tensors[2])

    return [
        Contestant("The matrix product alone (numpy)", in_numpy),
        Contestant("The matrix product alone (torch)", in_torch),
    ]


def scoring(digits: Digits, device: torch.device, repeats: int) -> None:
    ours = Contestant(
        "hmmtorch", torch.no_grad()(lambda: digits.recognizer.log_prob(digits.sequences))
    )
    title = f"Scoring {len(digits.sequences):,} spoken digits"
    contestants = [
        ours,
        *_matrix_products(digits, device),
        *(
            Contestant(
                f"dynamax (batches of {n})",
                _dynamax(digits, n),
                compared=_best_word,
                may_differ=0.05,
            )
            for n in (100, 300)
        ),
        *(
            Contestant(
                f"pomegranate (batches of {n})",
                _pomegranate(digits, device, n),
                compared=_best_word,
                may_differ=0.05,
            )
            for n in (100, 300)
        ),
        _hmmlearn(digits),
    ]
    race(title, contestants, repeats)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            peers = [x for x in contestants if x.name.startswith("dynamax")]
            race("The same, beside one busy process", [ours, *peers], repeats)
        finally:
            neighbour.kill()
