"""A plain network, trained by ``MMILoss`` from a flat start, as a ``Transcriber``."""

import functools

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from toy_speech import QUICK, WORDS, large_transcriber, sentences

import hmmtorch as ht

LEXICON = ht.Lexicon(WORDS)
DATA, TEXTS, _ = sentences(240)
TEST, TEST_TEXTS, SPANS = sentences(10, seed=1)
LANGUAGE = ht.LanguageModel.estimate(TEXTS)


class Network(nn.Module):
    def __init__(self, n_outputs):
        super().__init__()
        self.first, self.last = nn.Conv1d(3, 48, 9, 2, 4), nn.Linear(48, n_outputs)
        self.dropout, self.twin = nn.Dropout(0.1), self.last

    def forward(self, frames, lengths):
        inside = torch.arange(frames.shape[1]) < lengths[:, None]
        hidden = self.first(frames.mT * inside[:, None]).mT.relu()
        return self.last(self.dropout(hidden)), (lengths + 1) // 2


@functools.cache
def gaussians():
    ht.fit(model := large_transcriber(), DATA[:60], TEXTS[:60], **QUICK)
    return model


def train(criterion, data, targets):
    torch.manual_seed(0)
    network, lengths = Network(criterion.n_outputs), torch.tensor([*map(len, data)])
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for rows in (slice(step % 8, None, 8) for step in range(200)):
        optimizer.zero_grad()
        scores = network(nn.utils.rnn.pad_sequence(data[rows], True), lengths[rows])
        criterion(*scores, targets[rows]).mean().backward()
        optimizer.step()
    return network


@functools.cache
def trained(topology="chain", context="none"):
    context = gaussians() if context == "tied" else context
    criterion = ht.MMILoss(LEXICON, TEXTS, topology=topology, context=context, output_penalty=1e-3)
    return criterion, train(criterion, DATA, TEXTS)


def n_errors(model):
    pairs = zip(TEST_TEXTS, model.predict(TEST), strict=True)
    return sum(model.edit_rules.edits(*pair).errors for pair in pairs)


@pytest.mark.parametrize("context", ["none", "left", "tied"])
@pytest.mark.parametrize("topology", ["chain", "ctc"])
def test_it_recognises_aligns_and_is_saved(topology, context, tmp_path):
    criterion, network = trained(topology, context)
    exact, beam = (
        criterion.transcriber(network, LANGUAGE, subsampling=2, beam=x) for x in (None, 20)
    )
    assert network.training
    assert n_errors(exact) <= 1
    texts = exact.predict(TEST)
    assert texts == beam.predict(TEST) == [x[0].text for x in beam.n_best(TEST, 3)]
    ht.save(exact, tmp_path / "model")
    loaded = ht.load(tmp_path / "model", network=(fresh := Network(criterion.n_outputs)))
    assert loaded.decide(TEST) == exact.decide(TEST)
    assert_close(fresh.state_dict(), network.state_dict())
    assert fresh.twin.weight is fresh.last.weight
    for found, spans in zip(loaded.align(TEST, TEST_TEXTS), SPANS, strict=True):
        for (word, start, end), (said, first, stop) in zip(found.words, spans, strict=True):
            assert word == said
            assert max(start, first) < min(end, stop) + 4  # The network sees 4 frames each way.


def test_chunks_train_a_network_whose_times_are_the_gaussians():
    criterion, data, graphs = ht.MMILoss(LEXICON, TEXTS, context=gaussians()), [], []
    for frames, alignment in zip(DATA, gaussians().align(DATA, TEXTS), strict=True):
        for start in range(0, len(frames), 25):
            data.append(frames[start : start + 25])
            graphs.append(
                criterion.aligned_graph(alignment, start, start + 25, subsampling=2, tolerance=1)
            )
    model = criterion.transcriber(train(criterion, data, graphs), LANGUAGE, subsampling=2)
    assert n_errors(model) <= 1
    found, near = (
        [y.start for x in m.align(TEST, TEST_TEXTS) for y in x.phones] for m in (model, gaussians())
    )
    assert np.abs(np.subtract(found, near)).mean() < 2


def test_the_transcriber_follows_further_training():
    criterion, network = trained()
    model = criterion.transcriber(other := Network(criterion.n_outputs), LANGUAGE, subsampling=2)
    assert n_errors(model) > 10
    other.load_state_dict(network.state_dict())
    assert n_errors(model) <= 1


class Stateful(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.dropout = nn.BatchNorm1d(5), nn.Dropout()
        self.layer = nn.utils.parametrizations.weight_norm(nn.Linear(3, 5))

    def forward(self, x, max_length=None, x_lens=None):
        assert max_length is None
        self.kept = [self.layer(x)]
        return self.dropout(self.norm(self.kept[0].mT).mT), x_lens + 0


@pytest.mark.parametrize("way", ["given", "averaged", "loaded"])
def test_a_network_and_its_transcriber_share_all_but_their_mode(way, tmp_path):
    criterion, network = ht.MMILoss(LEXICON, topology="ctc"), Stateful()
    given = torch.optim.swa_utils.AveragedModel(network) if way == "averaged" else network
    network = getattr(given, "module", given)
    network(DATA[0][None], x_lens=0)
    model = criterion.transcriber(given, ht.LanguageModel.estimate(TEXTS))
    if way == "loaded":
        ht.save(model, tmp_path / "model")
        model = ht.load(tmp_path / "model", network=network)
    network.double().train()
    network(9 + DATA[0][None].double(), x_lens=0)
    assert model.decide(TEST) == criterion.transcriber(network, LANGUAGE).decide(TEST)
    model.float()
    network(DATA[0][None], x_lens=0)


def test_a_network_need_not_know_of_lengths():
    criterion = ht.MMILoss(LEXICON, topology="ctc")
    model = criterion.transcriber(nn.Identity(), LANGUAGE)
    scores = 30 * torch.eye(5)
    assert model.predict([scores[[0, 1, 2, 0, 3]], scores[[3, 3]]]) == ["ab c", "c"]


def test_mistakes_are_named(tmp_path):
    criterion, network = trained()
    with pytest.warns(UserWarning, match="does not fit subsampling=1"):
        criterion.transcriber(network, LANGUAGE).predict([torch.zeros(140, 3)])
    with pytest.raises(ht.InputError, match="not Network and int"):
        criterion.transcriber(network, 2)
    ht.save(criterion.transcriber(network, LANGUAGE, subsampling=2), path := tmp_path / "model")
    with pytest.raises(ht.InputError, match=r"is a Network.*with 12 outputs as network="):
        ht.load(path)
    with pytest.raises(ht.InputError, match="weights do not fit the network"):
        ht.load(path, network=Network(5))
    with pytest.raises(ht.InputError, match="must be an instance"):
        ht.load(path, network=Network)
    ht.save(gaussians(), path)
    with pytest.raises(ht.InputError, match="network= is for a model from MMILoss"):
        ht.load(path, network=network)
