"""What can be shown of a GPU run with no GPU."""

import copy

import numpy as np
import pytest
import torch
import torchaudio  # noqa: F401 (it must be imported with real tensors)
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht
from hmmtorch.batching.batches import Batch
from hmmtorch.features import (
    LPC,
    MFCC,
    Deltas,
    Endpointer,
    FrameAveraging,
    FrontEnd,
    MeanNormalization,
    Pitch,
    mel_bands,
    mfcc as mfcc_module,
)
from hmmtorch.kernels import mixture, segments, trellis, warping
from hmmtorch.training.discriminative.steps import loss_and_errors, steps_to_merge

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
    for value in (*vars(mfcc_module).values(), *vars(mel_bands).values()):
        getattr(value, "cache_clear", int)()  # They would keep fake tensors.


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


def test_lpc_stays_on_the_device(fake_cuda):
    lpc = FrontEnd(LPC(lifter=12), sample_rate=8000, averaging=FrameAveraging())
    lengths = torch.empty(3, dtype=torch.long, device=CUDA)
    assert lpc(torch.empty(3, 800, device=CUDA), lengths)[0].device == CUDA


WORDS = {
    "diagonal": lambda: untrained("diagonal", topology="left_to_right", silence=True),
    "full": lambda: untrained("full", topology="left_to_right"),
    "categorical": lambda: untrained("categorical", topology="left_to_right"),
    "quantized": lambda: ht.HMM(ht.Quantized(3, 4, 2)),
    "semi_continuous": lambda: ht.HMM(ht.SemiContinuous(3, 4, 2)),
    "semi_markov": lambda: ht.SemiMarkovHMM(ht.StudentMixture(3, 2, 2), "left_to_right"),
}


@pytest.fixture(params=WORDS)
def recognizer(request):
    terms = (
        None if request.param == "diagonal" else ht.DurationScore(in_search=request.param == "full")
    )
    return ht.Recognizer(WORDS[request.param](), ["a", "b"], durations=terms)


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
    return Batch(frames, lengths, targets, None, models=targets)


def test_scoring_and_an_em_step_stay_on_the_device(recognizer, fake_cuda):
    batch = moved(recognizer, CUDA)
    with torch.no_grad():
        assert loss_and_errors(*ht.MMI().measure(recognizer, batch), batch).device == CUDA
    for best_path in (False, True):
        statistics = recognizer.accumulate(batch, best_path=best_path)
        recognizer.update(statistics)
        assert {tensor.device for tensor in statistics.tensors()} == {CUDA}


def test_an_mmi_step_stays_on_the_device(recognizer, fake_cuda):
    # Autograd's engine asks the driver about a cuda tensor, even a fake one.
    batch = moved(recognizer, "meta")
    ht.MMI().measure(recognizer, batch)[0].sum().backward()
    torch.optim.SGD(recognizer.parameters()).step()
    recognizer.constrain()
    gradients = [x.grad for name, x in recognizer.named_parameters() if "codebooks" not in name]
    assert all(gradient.device.type == "meta" for gradient in gradients)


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
            *trellis._backward(emissions, trans, ends, ends, lengths, banded, alpha, scores, True),
            *trellis._viterbi(emissions, trans, ends, ends, lengths, banded),
            *mixture._moments(emissions[:, :, 0], trans, trans, ends, lengths, emissions[..., 0]),
            *warping._warp(emissions, lengths, lengths.new_empty(3), banded, 1, True),
        ]
        problem = emissions, trans, ends, trans[None], trans, lengths, banded, chunked
        results += segments._backward(*problem, segments._forward(*problem)[1])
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


def test_prepared_data_scores_and_trains_as_a_list_does(monkeypatch):
    monkeypatch.setattr("hmmtorch.batching.batches._UPLOAD_BYTES", 500)
    sequences, labels, sources = words(5, spread=0.5)
    start = ht.Recognizer.from_hmms(sources)
    prepared = start.prepare(sequences)
    assert_close(
        [*prepared, prepared[-1], *prepared[2:4]], [*sequences, sequences[-1], *sequences[2:4]]
    )

    def results(data):
        model = copy.deepcopy(start)
        ht.fit(model, data, labels, max_iter=2)
        ht.fit_discriminative(model, data, labels, epochs=1, batch_size=4)
        return model.log_prob(data), model.hmm("a").viterbi(data)

    assert_close(results(prepared), results(sequences), rtol=0, atol=0)
    with pytest.raises(ht.InputError, match="2 features per frame, but 3"):
        untrained(n_features=3).log_prob(prepared)
    sequences[7][3, 1] = torch.nan
    with pytest.raises(ht.InputError, match=r"sequences\[7\], frame 3"):
        start.prepare(sequences)


def test_steps_on_a_device_have_few_shapes_and_one_upload_of_frames(monkeypatch):
    uploads = []
    monkeypatch.setattr(
        "hmmtorch.batching.batches.to_device", lambda x, to: uploads.append(x) or x.to(to)
    )
    sequences = [torch.randn(n, 2) for n in range(33, 65)]
    batches = untrained().to("meta").batches(sequences)
    for _ in range(2):
        steps = batches.in_steps(list(np.arange(32).reshape(16, 2)))
        assert {batch.frames.shape[1] for (batch,) in steps} == {40, 48, 56, 64}
    assert [x.is_floating_point() for x in uploads] == [True, False, False]


def test_an_mmi_step_compiles_to_one_graph():
    sequences, labels, sources = words(2, spread=0.5)
    model, objective = ht.Recognizer.from_hmms(sources), ht.MMI()
    (batch,) = model.batches(sequences, labels)

    def gradients(measure):
        return torch.autograd.grad(measure(model, batch)[0].sum(), list(model.parameters()))

    compiled = torch.compile(objective.measure, fullgraph=True, backend="aot_eager")
    assert_close(gradients(compiled), gradients(objective.measure))


def test_a_gpus_larger_steps_go_about_as_far_as_the_usual_ones(monkeypatch):
    assert [steps_to_merge(CUDA, n) for n in (100, 1000, 3000, 10**6)] == [1, 2, 4, 4]
    sequences, labels, sources = words(640, spread=0.3)
    start = ht.Recognizer.from_hmms(sources)

    def gain(**options):
        epochs = ht.fit_discriminative(copy.deepcopy(start), sequences, labels, lr=0.002, **options)
        return epochs[0].loss - epochs[-1].loss

    usual, unscaled = gain(epochs=2), gain(epochs=2, batch_size=128)
    monkeypatch.setattr("hmmtorch.training.discriminative.loop.steps_to_merge", lambda *_: 4)
    assert abs(gain(epochs=2) - usual) < 0.7 * abs(unscaled - usual)
