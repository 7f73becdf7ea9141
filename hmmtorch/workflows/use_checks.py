"""End-to-end checks on synthetic frames, one for each main use. See ``kernel_checks``."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.decoding.units import Units
from hmmtorch.emissions import GaussianMixture
from hmmtorch.emissions.factored_tdnn import FactoredTDNN
from hmmtorch.models import HMM, Recognizer, Transcriber
from hmmtorch.training import MMILoss, fit, fit_discriminative
from hmmtorch.workflows.kernel_checks import Solve

_N_FEATURES, _N_PHONES, _N_STEPS = 39, 40, 10


def _frames(means: Tensor, states: Tensor) -> Tensor:
    said = means[states.repeat_interleave(torch.randint(2, 6, states.shape))]
    return said + torch.randn_like(said)


def _mixtures(means: Tensor, size: int) -> GaussianMixture:
    centers = means[:, None] + 0.2 * torch.randn(len(means), size, _N_FEATURES)
    return GaussianMixture.from_parameters(centers, torch.ones_like(centers)).float()


def _words(device: torch.device, size: int, use: str) -> Solve:
    """Ten words that are easily confused, of 10 states with 4 Gaussians each."""
    means = 0.1 * torch.randn(10, 10, _N_FEATURES) + torch.randn(10, _N_FEATURES)
    labels = [n % 10 for n in range(10 * size**2)]
    data = [_frames(means[label], torch.arange(10)) for label in labels]
    hmms = {n: HMM(_mixtures(x, 4), "left_to_right") for n, x in enumerate(means)}
    start = Recognizer.from_hmms(hmms).float().to(device)

    def solve() -> list[Tensor]:
        model: Any = copy.deepcopy(start)
        if use == "EM":
            fit(model, data, labels, max_iter=10, tol=0, progress=False)
        elif use == "MMI":
            fit_discriminative(model, data, labels, epochs=2, batch_size=128, progress=False)
        return [model.log_prob(data if use == "scoring" else data[:200]).detach()]

    return solve


def _sentences(size: int) -> tuple[Transcriber, list[Tensor], list[str]]:
    """Sentences of 12 words, and the monophones and trigrams that they are drawn from."""
    spellings = torch.randint(_N_PHONES, (2 * size**2, 5)).tolist()
    lexicon = Lexicon({f"w{n}": " ".join(map(str, x)) for n, x in enumerate(spellings)})
    rows = (len(spellings) * torch.rand(100 * size, 12).square()).long().tolist()
    texts = [" ".join(f"w{n}" for n in row) for row in rows]
    units = Units([*map(str, range(_N_PHONES))], 3)
    means = 0.4 * torch.randn(units.total_states, _N_FEATURES)
    language = LanguageModel.estimate(texts, order=3)
    model = Transcriber(_mixtures(means, 8), lexicon, language, context=units, lm_weight=5.0)
    phones = 1 + torch.tensor(spellings)[torch.tensor(rows[: max(size, size**2 // 4)])].flatten(1)
    states = (3 * phones[..., None] + torch.arange(3)).flatten(1)
    return model, [_frames(means, x) for x in states], texts[: len(states)]


def _beam(device: torch.device, size: int) -> Solve:
    model, data, _ = _sentences(size)
    model.to(device).max_active = 5 * size**2
    return lambda: [torch.tensor([x[0].score for x in model.n_best(data, 1)])]


def _alignment(device: torch.device, size: int) -> Solve:
    model, data, texts = _sentences(size)
    model.to(device)

    def solve() -> list[Tensor]:  # Rounding may move one boundary, but not their mean.
        found = filter(None, model.align(data, texts))
        return [torch.tensor([[x.end for x in y.phones] for y in found]).float().mean(1)]

    return solve


def _network(device: torch.device, size: int, loss: str) -> Solve:
    model, data, texts = _sentences(size)
    criterion = MMILoss(model.lexicon, texts, context="left")
    n_outputs = criterion.n_outputs if loss == "MMILoss" else 1 + _N_PHONES
    start = FactoredTDNN(_N_FEATURES, n_outputs, width=8 * size, dropout=0).to(device)
    frames = torch.nn.utils.rnn.pad_sequence(data[:size], batch_first=True).to(device)
    lengths, texts = torch.tensor([*map(len, data[:size])]).to(device), texts[:size]
    spelt = model.lexicon.pronunciations
    phones = [[1 + int(x) for word in text.split() for x in spelt[word][0]] for text in texts]
    targets = torch.tensor(phones).to(device), torch.full_like(lengths, len(phones[0]))

    def solve() -> list[Tensor]:
        optimizer, losses = torch.optim.SGD((own := copy.deepcopy(start)).parameters(), 1e-3), []
        for _ in range(_N_STEPS):
            scores, sizes = own(frames, lengths)
            if loss == "MMILoss":
                losses.append(criterion(scores, sizes, texts).mean())
            else:
                inputs = scores.log_softmax(2).transpose(0, 1), targets[0], sizes, targets[1]
                losses.append(torch.nn.functional.ctc_loss(*inputs, reduction="none").mean())
            optimizer.zero_grad()
            losses[-1].backward()
            optimizer.step()
        return [torch.stack(losses)]

    return solve


USES: dict[str, Callable[[torch.device, int], Solve]] = {
    **{x: partial(_words, use=x) for x in ("EM", "MMI", "scoring")},
    "decoding": _beam,
    "alignment": _alignment,
    **{f"network, {x}": partial(_network, loss=x) for x in ("MMILoss", "ctc_loss")},
}
