"""A family of models that the package knows nothing of, trained by its two loops."""

import pytest
import torch
from torch import nn

import hmmtorch as ht


class MarkovChains(ht.SequenceModel):
    """A visible Markov chain over symbols for each class."""

    parameter_groups = {"logits": "transitions"}  # noqa: RUF012
    initialized = False

    def __init__(self, labels, n_symbols):
        super().__init__()
        self.labels, self.n_symbols = labels, n_symbols
        self.logits = nn.Parameter(torch.zeros(len(labels), n_symbols, n_symbols))
        self.bias = nn.Parameter(torch.zeros(len(labels)))

    def encode_labels(self, labels):
        return labels and [self.labels.index(label) for label in labels]

    def bigrams(self, batch):
        symbols = nn.functional.one_hot(batch.frames[..., 0], self.n_symbols).float()
        return symbols[:, :-1].mT @ (symbols * batch.mask[..., None])[:, 1:]

    def forward(self, batch):
        return self.bigrams(batch).flatten(1) @ self.logits.log_softmax(2).flatten(1).T


class ChainTrainer(ht.Trainer, model=MarkovChains):
    def initialize(self, batches, options, generator):
        self.model.logits.normal_(generator=generator)
        self.model.initialized = True
        return batches

    def accumulate(self, batch, best_path):
        counts = torch.zeros_like(self.model.logits)
        return ht.Statistics(
            counts=counts.index_add(0, batch.targets, self.model.bigrams(batch)),
            log_likelihood=self.model(batch).gather(1, batch.targets[:, None]).sum(),
            n_frames=batch.lengths.sum(),
            n_skipped=torch.tensor(0),
        )

    def update(self, statistics):
        self.model.logits.copy_(statistics["counts"].log())

    def hypothesis_scores(self, batch):
        return self.model(batch) + self.model.bias


SEQUENCES = [[0, 0, 1, 1, 0], [0, 0, 0], [0, 1, 0, 1, 1, 0, 0], [1, 0, 1]]
LABELS = ["stay", "stay", "flip", "flip"]


def test_em_finds_the_relative_frequencies():
    model = MarkovChains(["stay", "flip"], 2)
    history = ht.fit(model, SEQUENCES, LABELS)
    assert history.converged
    expected = torch.tensor([[[3 / 4, 1 / 4], [1 / 2, 1 / 2]], [[1 / 4, 3 / 4], [3 / 4, 1 / 4]]])
    torch.testing.assert_close(model.logits.softmax(2), expected)


def test_mmi_lowers_its_loss_and_moves_only_the_group_asked_for():
    model = MarkovChains(["stay", "flip"], 2)
    ht.fit(model, SEQUENCES, LABELS)
    epochs = ht.fit_discriminative(model, SEQUENCES, LABELS, parameters=["transitions"])
    assert epochs[-1].loss < epochs[0].loss
    assert not model.bias.any()


def test_what_it_does_not_declare_is_refused_with_advice():
    model = MarkovChains(["stay", "flip"], 2)
    with pytest.raises(ht.InputError, match=r"prior needs .* but got MarkovChains. Use prior=None"):
        ht.fit(model, SEQUENCES, LABELS, prior=ht.Prior())
    with pytest.raises(ht.InputError, match="Repeat the sequences instead"):
        ht.fit(model, SEQUENCES, LABELS, sequence_weights=[1, 2, 1, 1])
    ht.fit(model, SEQUENCES, LABELS)
    with pytest.raises(ht.InputError, match="ExtendedBaumWelch needs an isolated-word Recognizer"):
        ht.fit_discriminative(model, SEQUENCES, LABELS, optimizer=ht.ExtendedBaumWelch())
    with pytest.raises(ht.InputError, match="no acoustic scale"):
        ht.fit_discriminative(model, SEQUENCES, LABELS, objective=ht.MMI(acoustic_scale=0.1))
