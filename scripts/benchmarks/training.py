"""One iteration of EM over all the words, and one epoch of MMI."""

import copy
from typing import Any

import numpy as np
import torch
from digits import Digits, by_length, product_weights, to_hmmlearn, to_pomegranate
from harness import Contestant, race
from torch import Tensor
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.rnn import pad_sequence

import hmmtorch as ht
from hmmtorch.training.discriminative.steps import shuffled_steps

_STEP = 32
_EPOCHS = 4
_STILL = 1e-12
_NEVER = -1e30  # Ordinary autograd gives NaN for -inf.


def em(digits: Digits, device: torch.device, repeats: int) -> None:
    """The answers are the log likelihoods that the E-steps found."""
    data = digits.of_each_word()
    arrays = [(torch.cat(word).numpy(), [len(x) for x in word]) for word in data]
    stacks = [by_length(word) for word in data]
    hmmlearn = [to_hmmlearn(hmm, n_iter=1, init_params="") for hmm in digits.hmms()]

    def ours() -> float:
        model = copy.deepcopy(digits.recognizer)
        return ht.fit(model, digits.sequences, digits.labels, max_iter=1, progress=False)[0]

    def in_hmmlearn() -> float:
        total = 0.0
        for model, word in zip(copy.deepcopy(hmmlearn), arrays, strict=True):
            model._init = lambda *_: None  # It would run k-means, and discard the result.
            total += model.fit(*word).monitor_.history[-1]
        return total

    def in_pomegranate() -> float:
        total = 0.0
        for hmm, word in zip(digits.hmms(), stacks, strict=True):
            model = to_pomegranate(hmm, device)
            total += sum(float(model.summarize(stack.to(device)).sum()) for stack in word)
            model.from_summaries()
        return total

    runs = {"hmmtorch": ours, "hmmlearn": in_hmmlearn, "pomegranate": in_pomegranate}
    race("One EM iteration on them", [Contestant(*item) for item in runs.items()], repeats)


def _plain_loss(model: Any, sequences: list[Tensor], targets: Tensor) -> Tensor:
    """MMI as one would write it in torch: a matrix product, then a loop over a band's frames."""
    frames = pad_sequence(sequences, batch_first=True).to(model.device)
    lengths = torch.tensor([len(x) for x in sequences], device=model.device)
    mixture, graph = model.emissions, model.transitions
    matrix, bias = product_weights(mixture.means, mixture.covariances, mixture.weights)
    components = torch.cat([frames, frames**2], -1) @ matrix + bias
    first, *rest = components.unflatten(-1, (10, 10, -1)).logsumexp(-1).unbind(1)
    arcs = graph.arcs().clamp(min=_NEVER).unbind(-1)
    alphas = [graph.start().clamp(min=_NEVER) + first]
    for emission in rest:
        stay, step, skip = (pad(alphas[-1] + a, (k, -k), value=_NEVER) for k, a in enumerate(arcs))
        alphas.append(torch.logaddexp(torch.logaddexp(stay, step), skip) + emission)
    scores = torch.stack(alphas)[lengths - 1, torch.arange(len(lengths))].logsumexp(-1)
    joint = (scores + model.log_prior) * 0.3 / lengths[:, None]
    return cross_entropy(joint, targets.to(model.device), reduction="sum")


def mmi(digits: Digits, device: torch.device, repeats: int) -> None:
    """Both draw their steps alike, with a learning rate so small that their losses must agree.

    Ours is all of ``fit_discriminative``, with its first evaluation, averaging and anchoring.
    """
    targets = torch.tensor([digits.recognizer.labels.index(label) for label in digits.labels])
    lengths = np.array([len(x) for x in digits.sequences])
    steps = shuffled_steps(lengths, _STEP, np.random.default_rng(0))

    def ours() -> float:
        model, data = copy.deepcopy(digits.recognizer), (digits.sequences, digits.labels)
        options: Any = {"epochs": _EPOCHS, "lr": _STILL, "batch_size": _STEP, "progress": False}
        return ht.fit_discriminative(model, *data, **options)[-1].loss

    def plain() -> Tensor:
        model, losses = copy.deepcopy(digits.recognizer), []
        optimizer = torch.optim.Adam(model.parameters(), lr=_STILL, fused=True)
        for step in steps:
            optimizer.zero_grad()
            losses.append(_plain_loss(model, [digits.sequences[i] for i in step], targets[step]))
            losses[-1].backward()
            optimizer.step()
        return torch.stack(losses).detach().sum() / len(lengths)

    contestants = [
        Contestant("hmmtorch", ours, share=_EPOCHS),
        Contestant("A loop in plain torch", plain),
    ]
    race(f"One MMI epoch, in steps of {_STEP}", contestants, repeats, rtol=1e-3, atol=0.0)
