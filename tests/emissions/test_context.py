"""Emissions that look at neighbouring frames, on the paths that cut a sequence into chunks."""

import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht


class Differences(torch.nn.Module):
    """Each frame less the one two before it."""

    left_context, right_context = 2, 0

    def forward(self, frames):
        return frames - frames[:, (torch.arange(frames.shape[1]) - 2).clamp(min=0)]


def causal(n_states=3):
    inner = ht.Transformed(Differences(), ht.GaussianMixture(n_states, 1, 2))
    return ht.Transformed(Differences(), inner)


@pytest.mark.parametrize("size", [1, 3, 7])
def test_the_online_filter_keeps_the_left_context(size):
    hmm, frames = ht.HMM(causal()), torch.randn(20, 2)
    assert hmm.emissions.left_context == 4
    online = hmm.online_filter()
    chunks = [online.update(chunk) for chunk in frames.split(size)]
    assert_close(torch.cat(chunks), hmm.filter([frames])[0])
    assert online.log_prob == pytest.approx(hmm.log_prob([frames]).item())


@pytest.mark.parametrize(
    "network", [ht.TDNN(2, 3), torch.nn.Linear(2, 3)], ids=["later", "unknown"]
)
def test_it_warns_of_a_context_that_it_cannot_keep(network):
    with pytest.warns(UserWarning, match="right_context"):
        ht.HMM(ht.Neural(network, 3)).online_filter()


def test_the_scan_scores_across_its_chunks(monkeypatch):
    hmm, frames = ht.HMM(causal()), torch.randn(200, 2)
    expected = hmm.posteriors([frames])
    monkeypatch.setattr("hmmtorch.kernels.scan.pays", lambda _: True)
    assert_close(hmm.posteriors([frames]), expected)


def test_a_search_in_blocks_scores_across_them(monkeypatch):
    lexicon, frames = ht.Lexicon({"a": "x y", "b": "y"}), torch.randn(60, 2)
    model = ht.Transcriber(causal(2), lexicon, ht.LanguageModel(["a", "b"]))
    model.emissions.parts[0].parts[0].location.data.normal_()
    expected = model.align([frames], ["a b a"])
    monkeypatch.setattr("hmmtorch.models.continuous.searches.BLOCK_CELLS", 100)
    assert model.align([frames], ["a b a"]) == expected
