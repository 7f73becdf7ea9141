import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from hmmtorch.evaluation import charts
from hmmtorch.kernels import small_jobs
from hmmtorch.kernels.backends import use_backend

# Read when Triton's kernels are first imported.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

small_jobs.stop()  # Otherwise which path a test takes would depend on those before it.

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["reference", "numba"], scope="module")
def backend(request):
    with use_backend(request.param):
        yield request.param


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMMTORCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="session")
def _blank_charts():
    """Saving its charts takes longer than a small comparison does. They are still plotted."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charts, "_saved", lambda *_: (b"", True))
        yield


@pytest.fixture
def _real_charts(monkeypatch, saved=charts._saved):
    monkeypatch.setattr(charts, "_saved", saved)


@pytest.fixture(scope="session")
def corpora():
    root = os.environ.get("HMMTORCH_DATA")
    if not root:
        pytest.skip("needs real recordings: set HMMTORCH_DATA to the folder of the corpora")
    return Path(root)
