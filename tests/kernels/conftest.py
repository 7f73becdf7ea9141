import pytest
import torch


@pytest.fixture(autouse=True, scope="module")
def _two_threads():
    """`make test` gives each worker one thread, but the kernels must also share their work."""
    before = torch.get_num_threads()
    torch.set_num_threads(max(2, before))
    yield
    torch.set_num_threads(before)
