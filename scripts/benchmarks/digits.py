"""The word benchmarks' data and model: all of FSDD, and 10 words × 10 states × 4 components."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import hmmtorch as ht
from hmmtorch.data import read_audio, read_fsdd
from hmmtorch.features import MFCC, Deltas, FrontEnd, MeanNormalization


class Digits(NamedTuple):
    sequences: list[Tensor]
    labels: list[str]
    recognizer: ht.Recognizer

    def hmms(self) -> list[ht.HMM]:
        return [self.recognizer.hmm(label).cpu() for label in self.recognizer.labels]

    def of_each_word(self) -> list[list[Tensor]]:
        pairs = list(zip(self.sequences, self.labels, strict=True))
        return [[x for x, label in pairs if label == word] for word in self.recognizer.labels]


def load_digits(root: Path, device: torch.device) -> Digits:
    corpus = read_fsdd(root)
    utterances = corpus.train + corpus.test
    front_end = FrontEnd(
        MFCC(n_coefficients=13),
        sample_rate=8000,
        normalization=MeanNormalization(),
        deltas=Deltas(),
    )
    # Half a window on each side centres a frame on every hop.
    sequences = front_end.extract([np.pad(read_audio(u.path)[0], 100) for u in utterances], 8000)
    labels = [str(u.label) for u in utterances]
    # The end is free, since hmmlearn and dynamax cannot force it.
    hmm = ht.HMM(ht.GaussianMixture(10, 4, 39), "left_to_right")
    recognizer = ht.Recognizer(hmm, sorted(set(labels))).to(device)
    ht.fit(recognizer, sequences, labels, max_iter=2, progress=False)
    return Digits(sequences, labels, recognizer)


def by_length(sequences: Sequence[Tensor]) -> list[Tensor]:
    """Stacks of sequences of equal length."""
    groups = defaultdict(list)
    for sequence in sequences:
        groups[len(sequence)].append(sequence)
    return [torch.stack(group) for group in groups.values()]


def sorted_batches(sequences: Sequence[Tensor], size: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Padded frames, lengths and positions of batches of similar length."""
    lengths = torch.tensor([len(x) for x in sequences])
    pad = torch.nn.utils.rnn.pad_sequence
    return [
        (pad([sequences[i] for i in group], batch_first=True), lengths[group], group)
        for group in lengths.argsort().split(size)
    ]


def product_weights(means: Tensor, variances: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """``W`` and ``b`` such that ``[x, x²] @ W + b`` is every weighted log density."""
    matrix = torch.cat([means / variances, -0.5 / variances], -1).flatten(0, -2).T.contiguous()
    constant = (means.square() / variances + (2 * torch.pi * variances).log()).sum(-1)
    return matrix, (weights.log() - 0.5 * constant).flatten()


def to_hmmlearn(hmm: ht.HMM, **options: Any) -> Any:
    from hmmlearn.hmm import GMMHMM

    hmm = hmm.double().requires_grad_(False)
    mixture: Any = hmm.emissions
    model = GMMHMM(hmm.n_states, mixture.n_components, covariance_type="diag", **options)
    model.startprob_, model.transmat_ = hmm.log_start.exp().numpy(), hmm.log_trans.exp().numpy()
    model.means_, model.covars_ = mixture.means.numpy(), mixture.covariances.numpy()
    model.weights_ = mixture.weights.numpy()
    return model


def to_pomegranate(hmm: ht.HMM, device: torch.device) -> Any:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel
    from pomegranate.hmm import DenseHMM

    mixture: Any = hmm.requires_grad_(False).emissions
    states = [
        GeneralMixtureModel(
            [
                Normal(mean.clone(), variance.clone(), "diag", min_cov=1e-6, check_data=False)
                for mean, variance in zip(means, variances, strict=True)
            ],
            weights,
            check_data=False,
        )
        for means, variances, weights in zip(
            mixture.means, mixture.covariances, mixture.weights, strict=True
        )
    ]
    edges, starts = hmm.log_trans.exp(), hmm.log_start.exp()
    return DenseHMM(states, edges, starts, torch.ones(hmm.n_states), check_data=False).to(device)
