import io

import pytest
import torch
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import hmmtorch as ht


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_a_graph_shows_each_likely_arc_with_its_probability(ax):
    matrix = [[0.9, 0.095, 0.005], [0.0, 0.25, 0.75], [1.0, 0.0, 0.0]]
    hmm = ht.HMM(ht.GaussianMixture(3), transition_probs=matrix)
    ht.plots.transition_graph(hmm, state_names=["a", "$\\b$", "c"], min_prob=0.1, ax=ax)
    assert texts(ax) == ["a", "$\\b$", "c", "0.90", "0.25", "0.75", "1.00"]
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == 2


@pytest.mark.parametrize("width", [1, 8])
def test_an_alignment_names_each_run_at_its_middle(ax, width):
    ht.plots.alignment(torch.randn(10, width), torch.tensor([2] * 4 + [0] * 6), ax=ax)
    assert [(x.get_text(), x.get_position()[0]) for x in ax.texts] == [("2", 2), ("0", 7)]
    assert len(ax.images) == (width == 8)
    with pytest.raises(ht.InputError, match="there are 10 frames"):
        ht.plots.alignment(torch.randn(10, width), [0, 1], ax=ax)


def test_a_confusion_matrix_has_a_column_for_no_prediction(ax):
    ht.plots.confusion_matrix(torch.tensor([10, 2, 2, 2]), [10, 10, 10, None], ax=ax)
    assert [x.get_text() for x in ax.get_xticklabels()] == ["2", "10", "no prediction"]
    assert {x.get_position(): x.get_text() for x in ax.texts} == {
        (1, 0): "2",
        (2, 0): "1",
        (1, 1): "1",
    }
