"""What can be shown of a GPU run with no GPU."""

import copy

import pytest
import torch
import torchaudio  # noqa: F401 (it must be imported with real tensors)
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht
from hmmtorch.data.batching import Batch
from hmmtorch.features import MFCC, Deltas, Endpointer, FrontEnd, MeanNormalization, Pitch
from hmmtorch.features import mfcc as mfcc_module
from hmmtorch.kernels import mixture, trellis
from hmmtorch.training.gradient import _measure

CUDA = torch.device("cuda", 0)


def front_end():
    steps = {"endpointer": Endpointer(), "normalization": MeanNormalization(), "deltas": Deltas()}
    return FrontEnd(MFCC(), sample_rate=8000, pitch=Pitch(), **steps)


@pytest.fixture
def fake_cuda():
    """Fake tensors have a device and no values. So a stray CPU tensor raises, and so does
    anything that would make the host wait for a value."""
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        yield mode
    mfcc_module._matrices.cache_clear()


def test_fake_cuda_catches_both_faults(fake_cuda):
    with pytest.raises(RuntimeError, match="device"):
        torch.ones(2, device=CUDA) + torch.ones(2)
    with pytest.raises(RuntimeError):
        torch.ones(2, device=CUDA).sum().item()


def test_features_stay_on_the_device(fake_cuda, monkeypatch):
    # The filter bank is made once, on the host, and torchaudio checks its values there.
    monkeypatch.setattr("torchaudio.functional.melscale_fbanks", lambda n, *_: torch.ones(n, 20))
    waveforms = torch.empty(3, 8000, device=CUDA)
    features, n_frames = front_end()(waveforms, torch.empty(3, dtype=torch.long, device=CUDA))
    assert features.device == n_frames.device == CUDA


@pytest.fixture(params=["diagonal", "full", "categorical"])
def recognizer(request):
    return ht.Recognizer(untrained(request.param, topology="left_to_right"), ["a", "b"])


def moved(recognizer, device):
    """The model with empty tensors on a device, and a batch. `.to()` cannot make fake ones."""
    for module in recognizer.modules():
        for name, old in [
            *module.named_parameters(recurse=False),
            *module.named_buffers(recurse=False),
        ]:
            new = torch.empty(old.shape, dtype=old.dtype, device=device)
            setattr(module, name, torch.nn.Parameter(new) if old.requires_grad else new)
    frames = torch.empty(4, 9, recognizer.emissions.n_features, device=device)
    lengths, targets = torch.empty(2, 4, dtype=torch.long, device=device)
    return Batch(frames, lengths, targets, None)


def test_scoring_and_an_em_step_stay_on_the_device(recognizer, fake_cuda):
    batch = moved(recognizer, CUDA)
    with torch.no_grad():
        assert _measure(recognizer, ht.MMI(), batch)[0].device == CUDA
    for best_path in (False, True):
        statistics = recognizer.accumulate(batch, best_path=best_path)
        recognizer.update(statistics)
        assert {tensor.device for tensor in statistics.tensors()} == {CUDA}


def test_an_mmi_step_stays_on_the_device(recognizer, fake_cuda):
    # Autograd's engine asks the driver about a cuda tensor, even a fake one.
    batch = moved(recognizer, "meta")
    _measure(recognizer, ht.MMI(), batch)[0].backward()
    torch.optim.SGD(recognizer.parameters()).step()
    recognizer.emissions.constrain()
    assert all(parameter.grad.device.type == "meta" for parameter in recognizer.parameters())


@pytest.mark.parametrize("banded", [False, True])
@pytest.mark.parametrize("chunked", [False, True])
def test_the_operators_bodies_stay_on_the_device(fake_cuda, monkeypatch, banded, chunked):
    """Fake tensors run only an operator's shape function, so its body is called here."""
    monkeypatch.setattr("hmmtorch.kernels.scan.pays", lambda _: chunked)
    emissions, trans = torch.empty(2, 9, 1, 3, device=CUDA), torch.empty(1, 1, 3, 3, device=CUDA)
    ends, lengths = trans[0, :, :1], torch.empty(2, dtype=torch.long, device=CUDA)
    with ht.use_backend("reference"):
        scores, alpha = trellis._forward(emissions, trans, ends, ends, lengths, banded, True)
        results = [
            *trellis._backward(emissions, alpha, trans, ends, lengths, scores, banded, True),
            *trellis._viterbi(emissions, trans, ends, ends, lengths, banded),
            *mixture._moments(emissions[:, :, 0], trans, trans, ends, lengths, emissions[..., 0]),
        ]
    assert {result.device for result in results} == {CUDA}


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_autocast_and_reduced_matrix_precision_change_nothing(backend, form):
    sequences, labels, _ = words(4)
    start = ht.Recognizer(untrained(form, topology="left_to_right"), ["a", "b", "c"])
    waveform = torch.randn(8000)

    def results():
        model = copy.deepcopy(start)
        ht.fit(model, sequences, labels, max_iter=2)
        ht.fit_discriminative(model, sequences, labels, epochs=1)
        return model.log_prob(sequences), front_end().extract([waveform], 8000)

    expected = results()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert_close(results(), expected)
    finally:
        torch.set_float32_matmul_precision("highest")
