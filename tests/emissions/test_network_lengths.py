"""A network inside emissions is told where its sequences end."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.testing import assert_close

import hmmtorch as ht


class Bidirectional(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 2, bidirectional=True, batch_first=True)

    def forward(self, frames, sizes):
        packed = pack_padded_sequence(frames, sizes, True, enforce_sorted=False)
        return pad_packed_sequence(self.lstm(packed)[0], True, total_length=frames.shape[1])


class ByName(Bidirectional):
    def forward(self, frames, state=None, *, lengths=None):
        assert state is None
        return super().forward(frames, lengths)[0]


NETWORKS = [Bidirectional, ByName, lambda: Bidirectional().lstm]
EMISSIONS = {
    "neural": lambda x: ht.Neural(x, 2, 4, base=ht.GaussianMixture(2, 1, 2)),
    "transformed": lambda x: ht.Transformed(x, ht.GaussianMixture(2, 1, 4)),
    "nested": lambda x: ht.Streams([ht.Transformed(x, ht.GaussianMixture(2, 1, 4))], [[0, 1]]),
}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("kind", EMISSIONS)
def test_no_result_depends_on_the_batch(kind, network):
    torch.manual_seed(0)
    data, labels = [torch.randn(n, 2).double() for n in (5, 14, 9, 6)], [*"abab"]
    emissions = EMISSIONS[kind](network())
    hmm = ht.HMM(copy.deepcopy(emissions))
    words = ht.Recognizer(ht.HMM(copy.deepcopy(emissions), "left_to_right"), ["a", "b"])
    sentences = ht.Transcriber(emissions, ht.Lexicon({"a": "a", "b": "b"}))
    queries = {
        hmm: lambda x, _: [hmm.log_prob(x), torch.cat(hmm.posteriors(x)), hmm.viterbi(x).scores],
        words: lambda x, _: [words.log_prob(x)],
        sentences: lambda x, y: [sentences.log_prob(x, y)],
    }
    for model, query in queries.items():
        own = None if model is hmm else labels
        ht.fit(model.double(), data, own, max_iter=1, progress=False)
        if kind == "neural":
            nn.init.normal_(model.emissions.head)
        alone = zip(*(query([x], [y]) for x, y in zip(data, labels, strict=True)), strict=True)
        assert_close(query(data, labels), [*map(torch.cat, alone)])
        batches = model.batches(data, own)
        batches = batches.with_models(batches.targets) if model is words else batches
        parts = [x for i in range(4) for x in batches.of(torch.tensor([i]).numpy())]
        apart, (whole,) = ([*map(model.accumulate, x)] for x in (parts, batches))
        assert_close([*ht.Statistics.total(apart).tensors()], [*whole.tensors()])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_traced_network_is_called_as_it_was_traced():
    frames, layer = torch.randn(1, 3, 2), nn.Linear(2, 2)
    assert_close(ht.Neural(torch.jit.trace(layer, frames), 2)(frames), layer(frames))


def test_a_network_that_returns_no_tensor_is_named():
    class Named(nn.Module):
        def forward(self, frames):
            return {"logits": frames}

    with pytest.raises(ht.InputError, match="network must return a tensor"):
        ht.Neural(Named(), 2)(torch.zeros(1, 3, 2))


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, ht.ExtendedBaumWelch()])
def test_an_impossible_label_is_skipped_counted_and_reported(optimizer):
    torch.manual_seed(0)
    data, labels = [torch.randn(9, 1) + i % 2 / 3 for i in range(8)], [*"ab"] * 4
    word = ht.HMM(ht.GaussianMixture(3, 1, 1), "left_to_right", force_end=True)
    ht.fit(model := ht.Recognizer(word, ["a", "b"]), data, labels, max_iter=2, progress=False)
    options = {"objective": ht.MMI(acoustic_scale=1), "optimizer": optimizer, "epochs": 1}
    clean = ht.fit_discriminative(copy.deepcopy(model), data, labels, **options)
    with pytest.warns(UserWarning, match="2 of 10 sequences were left out of discriminative"):
        found = ht.fit_discriminative(
            model, [*data, *torch.zeros(2, 1, 1)], [*labels, *"ab"], **options
        )
    assert (clean.n_skipped, found.n_skipped) == (0, 2)
    assert [x.loss for x in found] == pytest.approx([x.loss for x in clean])
