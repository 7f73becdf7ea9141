import torch
from torch.testing import assert_close

from hmmtorch.emissions.probabilities import Probabilities


def test_update_floors_rare_entries_keeps_zeros_and_leaves_unseen_rows():
    rows = Probabilities(torch.tensor([[1.0, 1, 1, 0], [1, 3, 0, 0], [0, 0, 0, 0]]))
    rows.update(torch.tensor([[6.0, 3, 0, 5], [0, 0, 0, 0], [1, 1, 1, 1]]).double(), floor=0.1)
    expected = torch.tensor([[0.6, 0.3, 0.1, 0], [0.25, 0.75, 0, 0], [0, 0, 0, 0]])
    assert_close(rows().exp(), expected)
