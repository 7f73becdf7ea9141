"""Time ht.MMILoss beside torch's CTC loss, and beside a network's own step."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from harness import Contestant, race
from torch import Tensor, nn

import hmmtorch as ht

_BATCH, _FRAMES, _LABELS, _PHONES = 32, 400, 120, 40
_WIDTH = 256


def _step(loss: Callable[[Tensor], Tensor], scores: Tensor) -> Callable[[], Tensor]:
    return lambda: torch.autograd.grad(loss(scores).sum(), scores)[0]


def ctc(device: torch.device, repeats: int) -> None:
    lexicon = ht.Lexicon({f"{i:02}": f"{i:02}" for i in range(_PHONES)})
    criterion, lengths = ht.MMILoss(lexicon, topology="ctc"), torch.full((_BATCH,), _FRAMES)
    scores = torch.randn(_BATCH, _FRAMES, 1 + _PHONES, device=device, requires_grad=True)
    labels = np.random.default_rng(0).integers(_PHONES, size=(2 + repeats, _BATCH, _LABELS))
    known, *others = ([" ".join(f"{x:02}" for x in row) for row in batch] for batch in labels)
    unseen: Iterator[list[str]] = iter(others)
    targets = torch.tensor(labels[0] + 1, device=device), lengths, torch.full((_BATCH,), _LABELS)

    def torchs(scores: Tensor) -> Tensor:
        log_probs = scores.log_softmax(2).transpose(0, 1)
        return nn.functional.ctc_loss(log_probs, *targets, reduction="none")

    fresh = _step(lambda x: criterion(x, lengths, next(unseen)), scores)
    contestants = [
        Contestant("MMILoss", _step(lambda x: criterion(x, lengths, known), scores)),
        Contestant("torch's `ctc_loss`", _step(torchs, scores)),
    ]
    race(f"`MMILoss` as CTC, with {_LABELS} labels", contestants, repeats, atol=3e-3)
    new = [Contestant("MMILoss", lambda: [fresh(), None][1])]
    race("The same, on transcripts that are new to it", new, repeats)


def chain(folder: Path, device: torch.device, repeats: int) -> None:
    texts = [x.label or "" for x in ht.data.read_manifest(folder / "train.csv")]
    lexicon = ht.Lexicon.read(folder / "lexicon.dict")
    with warnings.catch_warnings(action="ignore"):  # Some words are garbage.
        criterion = ht.MMILoss(lexicon, texts, context="left")

    def size(text: str) -> int:
        return sum(len(lexicon.pronunciations.get(x, "?")[0]) for x in text.split())

    batch = sorted(texts, key=lambda text: abs(size(text) - _LABELS))[:_BATCH]
    layers: list[nn.Module] = [nn.Conv1d(40, _WIDTH, 3, 3)]
    head = nn.Linear(_WIDTH, criterion.n_outputs)
    while sum(x.numel() for x in nn.Sequential(*layers, head).parameters()) < 1_900_000:
        layers += nn.ReLU(), nn.BatchNorm1d(_WIDTH), nn.Conv1d(_WIDTH, _WIDTH, 3, padding=1)
    network = nn.ModuleList([nn.Sequential(*layers), head]).to(device)
    optimizer = torch.optim.AdamW(network.parameters())
    frames = torch.randn(_BATCH, 40, 3 * _FRAMES, device=device)
    lengths = torch.full((_BATCH,), _FRAMES)
    scores = head(network[0](frames).mT).detach().requires_grad_()
    loss = _step(lambda x: criterion(x, lengths, batch), scores)
    gradient = loss()

    def step() -> None:
        optimizer.zero_grad()
        head(network[0](frames).mT).backward(gradient)
        optimizer.step()

    n_parameters = sum(x.numel() for x in network.parameters())
    contestants = [
        Contestant("MMILoss", lambda: [loss(), None][1]),
        Contestant(f"The rest of a step of {n_parameters / 1e6:.0f} million weights", step),
    ]
    title = f"`MMILoss` over biphones, with {criterion.n_outputs:,} outputs"
    race(title, contestants, repeats)


def mmi_loss(librispeech: Path, device: torch.device, repeats: int) -> None:
    ctc(device, repeats)
    chain(librispeech, device, repeats)
