"""Triton against the reference: in the interpreter here, and on a card under `pytest -m gpu`."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from brute_force import (
    random_arc_problem,
    random_chain,
    random_problem,
    random_segment_problem,
    random_templates,
)
from torch.testing import assert_close
from toy_models import words
from toy_speech import random_transcriber

import hmmtorch as ht
from hmmtorch import functional as F
from hmmtorch.functional.graphs import arcs_of
from hmmtorch.kernels import backends, gpu, mixture, scan
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.templates.search import TemplateSearch
from hmmtorch.workflows import doctor
from hmmtorch.workflows.kernel_checks import CHECKS

pytest.importorskip("triton")

# The interpreter computes with numpy, which warns of log(0).
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")
widths = pytest.mark.parametrize("width", [None, 3], ids=["dense", "banded"])
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    if (request.param == "cuda") != torch.cuda.is_available():
        pytest.skip("the interpreter runs where there is no card, and the card where there is")
    monkeypatch.setattr(backends, "failures", {})
    yield torch.device(request.param)
    assert not backends.failures, "the reference ran in Triton's place"


def check(compute, device, dtype=torch.float64):
    with ht.use_backend("triton"):
        assert backends.backend_name(device) == "triton"
        actual = compute(device)
    with ht.use_backend("reference"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "pays", lambda _: False)
        expected = compute(torch.device("cpu"))
    tolerance = 3e-4 if dtype == torch.float32 else 1e-9
    assert_close(
        actual, expected, atol=tolerance, rtol=tolerance, check_device=False, equal_nan=True
    )


def everything(problem, *, gradients=True):
    """A function of the device that gives every result, and both scores' gradients."""
    log_emissions, log_trans, *ends, lengths = problem
    arcs, *durations = log_trans if isinstance(log_trans, F.SemiMarkov) else [log_trans]
    floats = log_emissions, arcs_of(arcs), *ends, *durations

    def compute(device):
        inputs = [part.detach().to(device).requires_grad_() for part in floats]
        graph = F.Band(inputs[1]) if isinstance(arcs, F.Band) else inputs[1]
        graph = F.SemiMarkov(graph, *inputs[4:]) if durations else graph
        if isinstance(arcs, F.Arcs):
            graph = F.Arcs(
                arcs.sources.to(device), arcs.targets.to(device), graph, arcs.n_junctions
            )
        arguments = inputs[0], graph, *inputs[2:4], lengths.to(device)
        with torch.no_grad():
            results = [F.log_likelihood(*arguments)]
        best = F.viterbi(*arguments)
        results += [*best]
        for scores in [F.log_likelihood(*arguments), best.scores] * gradients:
            weights = torch.linspace(-1, 2, scores.numel()).view_as(scores).to(scores)
            results += torch.autograd.grad(scores, inputs, weights)
        return results + [F.posteriors(*arguments)] * gradients

    return compute


@widths
@dtypes
@pytest.mark.parametrize(
    ("shape", "leading", "forbid"),
    [((2, 1, 1), (), 0), ((3, 7, 5), (3,), 0.3), ((2, 6, 2, 10), (2,), 0.1)],
)
def test_recursions_and_gradients(device, width, dtype, shape, leading, forbid):
    options = {"width": width, "leading": leading, "forbid": forbid, "dtype": dtype}
    check(everything(random_problem(1, shape, spread=5, **options)), device, dtype)


@pytest.mark.parametrize(("n_states", "width"), [(70, None), (260, 2), (67, 66)])
def test_graphs_larger_than_a_tile(device, n_states, width):
    check(everything(random_problem(2, (1, 3, n_states), width=width)), device)


@pytest.mark.parametrize("n_sequences", [1, 9], ids=["alone", "by tl.dot"])
def test_a_path_that_scaled_probabilities_would_lose_is_exact(device, n_sequences):
    """Two states never meet. One falls 3,000 behind, and is the only one that may end."""
    log_emissions = torch.randn(n_sequences, 4, 2)
    log_emissions[:, 0, 1] -= 3000
    log_trans, log_end = torch.eye(2).log(), torch.tensor([-math.inf, 0.0])
    problem = log_emissions, log_trans, torch.zeros(2), log_end, torch.full((n_sequences,), 4)
    with ht.use_backend("triton"):
        scores, occupancy, counts, _ = F.expectations(*(part.to(device) for part in problem))
    assert_close(scores.cpu(), log_emissions[..., 1].double().sum(1), rtol=0, atol=1e-5)
    assert_close(occupancy.cpu(), torch.tensor([0.0, 1.0]).expand(n_sequences, 4, 2))
    assert_close(counts.cpu().float(), torch.tensor([[0.0, 0.0], [0.0, 3.0 * n_sequences]]))


@widths
def test_float32_posteriors_hold_under_huge_totals(device, width):
    log_emissions, *graph = random_problem(6, (9, 5, 3), width=width, dtype=torch.float32)
    check(everything((log_emissions - 1e5, *graph)), device, torch.float32)


@pytest.mark.parametrize("family", ["trellis", "arcs"])
def test_graphs_shared_among_programs(device, monkeypatch, family):
    monkeypatch.setattr(f"hmmtorch.kernels.gpu.{family}._ARCS_PER_LAUNCH", 1)
    if family == "arcs":
        monkeypatch.setattr("hmmtorch.kernels.gpu.arcs._TILE", 256)
        problem = random_arc_problem(2, (1, 3, 5), 900, n_junctions=1)
    else:
        problem = random_problem(2, (2, 3, 70))
    check(everything(problem), device)


@widths
def test_nan_and_impossible_sequences(device, width):
    problem = random_problem(3, (3, 4, 3), width=width)
    problem[0][0, 1, 1], problem[0][1, 0] = math.nan, -math.inf
    check(everything(problem, gradients=False), device)


@widths
def test_the_scan_over_time(device, width, monkeypatch):
    n_frames = 10_000 if device.type == "cuda" else 12
    monkeypatch.setattr(scan, "pays", lambda _: True)
    check(everything(random_problem(4, (2, n_frames, 3), width=width)), device)


@pytest.mark.parametrize(
    ("shape", "longest", "options"),
    [
        ((2, 5, 3), 3, {"forbid": 0.2, "leading": (2,)}),
        ((1, 4, 2, 3), 2, {"width": 2, "leading": (2,), "dtype": torch.float32}),
        ((1, 2, 19), 1, {}),
    ],
)
def test_segments_and_their_gradients(device, shape, longest, options):
    problem = random_segment_problem(1, shape, longest, **options)
    check(everything(problem), device, problem[0].dtype)


def test_segments_longer_than_a_tile_and_nan(device, monkeypatch):
    monkeypatch.setattr("hmmtorch.kernels.gpu.segments.block", lambda *_: 2)
    problem = random_segment_problem(2, (1, 6, 2), 5, width=2)
    problem[1].log_durations.add_(torch.arange(5.0))
    check(everything(problem), device)
    problem[0][0, 1, 1] = math.nan
    check(everything(problem, gradients=False), device)


@pytest.mark.parametrize(
    ("shape", "n_arcs", "options"),
    [
        ((2, 4, 3), 24, {"n_junctions": 2, "own": True}),
        ((2, 3, 3), 7, {"dtype": torch.float32}),
        ((1, 2, 140), 300, {"n_junctions": 1}),
    ],
)
def test_lists_of_arcs_and_their_gradients(device, shape, n_arcs, options):
    problem = random_arc_problem(1, shape, n_arcs, **options)
    check(everything(problem), device, problem[0].dtype)
    problem[0][0, 0] = math.nan
    check(everything(problem, gradients=False), device, problem[0].dtype)


@pytest.mark.parametrize(("beam", "max_active", "n_frames"), [(25.0, 6, 9), (math.inf, 300, 7)])
def test_beam_search_and_its_lattices(device, beam, max_active, n_frames):
    frames = torch.randn(n_frames, 3)

    def compute(device):
        model = random_transcriber(1, 3, True, beam=beam, max_active=max_active).to(device)
        (batch,) = model.batches([frames])
        (lattice,) = model.beam_search().lattices(model.acoustic_scores(batch))
        assert len(lattice.gaps) > 1
        return [torch.as_tensor(part) for part in lattice]

    check(compute, device, torch.float32)


@pytest.mark.parametrize(
    ("n_junctions", "n_arcs", "beam", "dtype"),
    [(3, 12, math.inf, torch.float64), (3, 12, 0.5, torch.float32), (67, 200, 9.0, torch.float64)],
)
def test_chains_of_templates(device, monkeypatch, n_junctions, n_arcs, beam, dtype):
    monkeypatch.setattr("hmmtorch.models.templates.search._BLOCK", 5)
    arcs, weights, _ = random_chain(1, 4, n_junctions, n_arcs)
    frames = torch.randn(9, 2)

    def compute(device):
        states = random_templates(1, [1, 2, 3, 5], dtype=dtype).to(device)
        search = TemplateSearch(states, arcs.to(device), weights.to(device), [*range(n_junctions)])
        found = search(frames.to(device), beam)
        assert len(found.segments) > 1
        return found

    check(compute, device, dtype)


@pytest.mark.parametrize("steps", ["plain", "symmetric", "limited"])
def test_warps_and_their_gradients(device, steps):
    costs, sizes = torch.randint(4, (2, 5, 4, 67)).double(), torch.randint(1, 5, (67,))

    def compute(device):
        inputs = costs.detach().to(device).requires_grad_(), [5, 2], sizes
        totals = F.dtw(*inputs, steps=steps)
        untraced = F.dtw(inputs[0].detach(), *inputs[1:], steps=steps)
        return totals, untraced, torch.autograd.grad(totals.sum(), inputs[0])

    check(compute, device)


@dtypes
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 67, 2, 3), (3, 5, 3, 7)])
def test_mixtures_and_their_gradients(device, dtype, shape):
    frames, means = torch.randn(2, 35, shape[3]), torch.randn(shape)
    parameters = means, torch.rand(shape) + 0.5, torch.randn(shape[:3])
    parameters[2][:, 1:, :1] = -math.inf
    models = torch.tensor([2, 0]) if shape[0] > 1 else None
    upstream = torch.randn(2, 35, shape[1]) * (torch.arange(shape[1]) % 8 < 2)

    def compute(device):
        inputs = [part.detach().to(device, dtype).requires_grad_() for part in parameters]
        chosen = None if models is None else models.to(device)
        scores = mixture.scores(frames.to(device, dtype), *inputs, chosen)
        return [scores, *torch.autograd.grad(scores, inputs, upstream.to(scores))]

    check(compute, device, dtype)


def test_the_moments_of_a_narrow_gaussian_do_not_cancel(device):
    frames, means = 5 + 1e-3 * torch.randn(1, 20, 2), torch.full((1, 1, 1, 2), 5.0)
    inputs = frames, means, torch.full_like(means, 1e3), torch.zeros(1, 1, 1), torch.ones(1, 20, 1)
    *gaussians, occupancy = (part.to(device) for part in inputs)
    with ht.use_backend("triton"):
        second = mixture.moments(*gaussians, None, occupancy)[2]
    assert_close(second.cpu()[0, 0], (frames.double() - 5).square().sum(1), rtol=1e-5, atol=0)


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_em_and_mmi_train_the_same_model(device, form):
    sequences, labels, sources = words(1, form, spread=0.5)
    sequences = [x[:6] for x in sequences]

    def compute(device):
        model = ht.Recognizer.from_hmms(sources).to(device)
        ht.fit(model, sequences, labels, max_iter=1)
        ht.fit_discriminative(model, sequences, labels, epochs=1, optimizer=torch.optim.SGD)
        return model.emissions.means

    check(compute, device, torch.float32)


@dtypes
@pytest.mark.parametrize("topology", ["chain", "ctc"])
def test_the_mmi_loss(device, dtype, topology, monkeypatch):
    """Its denominator has several tiles and levels. One row is a chunk, and one is impossible."""
    lexicon = ht.Lexicon({f"{i:03}": f"{i:02}" for i in range(70 if topology == "chain" else 5)})
    spans = [ht.data.Span("01", 2, 4)]
    criterion = ht.MMILoss(lexicon, ["001 002"] * 20, topology=topology, leak=0.1)
    chunk = criterion.aligned_graph(Alignment(spans, spans, []), 1, subsampling=1, tolerance=1)
    scores, lengths = 5 * torch.randn(3, 4, criterion.n_outputs, dtype=dtype), [3, 4, 1]
    scores[0, 3] = math.nan
    monkeypatch.setattr("hmmtorch.kernels.gpu.prepared.block", lambda *_: 64)

    def compute(device):
        inputs = scores.to(device).requires_grad_(), lengths, ["001 002", chunk, "001 002"]
        with torch.no_grad():
            alone = criterion(*inputs)
        return alone, (losses := criterion(*inputs)), torch.autograd.grad(losses.sum(), inputs[0])

    check(compute, device, dtype)


def kernels_in_the_source():
    """The Triton functions that no other calls. A kernel is only ever passed to ``launch``."""
    sources = {x.stem: x.read_text() for x in Path(gpu.__file__).parent.glob("*.py")}
    return {
        f"{module}.{name}"
        for module, source in sources.items()
        for name in re.findall(r"^@triton.jit.*\ndef (\w+)", source, re.MULTILINE)
        if source.count(f"{name}(") == 1 and f"{module}.{name}(" not in "".join(sources.values())
    }


def test_doctor_launches_every_kernel_and_each_compiles_with_no_stack(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("compile_triton.py")
    output = subprocess.check_output(
        [sys.executable, script], env=environment | {"TRITON_CACHE_DIR": str(tmp_path)}, text=True
    )
    kernels = kernels_in_the_source()
    assert len(kernels) >= 14
    assert set(output.splitlines()) == {
        f"{k} {t} 0" for k in kernels for t in (75, 80, 90, "gfx942")
    }


def test_doctor_names_a_wrong_kernel(device, monkeypatch):
    checks = {name: CHECKS[name] for name in ("mixture scores", "time warping")}
    monkeypatch.setattr("hmmtorch.workflows.diagnosis.CHECKS", checks)
    monkeypatch.setattr("hmmtorch.kernels.gpu.warping.warp", lambda *x: x[-2].zero_())
    with ht.use_backend("triton"):
        facts, problems = doctor(device)
    assert [problem.split("'")[1] for problem in problems] == ["time warping"]
    difference, *times = map(float, facts["mixture scores"].split())
    assert difference < 1e-5 < min(times)


@pytest.mark.parametrize(("fault", "others"), [("missing", "reference"), ("compiler", "triton")])
def test_the_reference_takes_over_a_failed_family_with_one_warning(monkeypatch, fault, others):
    def refuse(*_, **__):
        raise ModuleNotFoundError(name="triton") if fault == "missing" else OSError("no compiler")

    monkeypatch.setattr(backends, "failures", {})
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr("hmmtorch.kernels.gpu.trellis.launch", refuse)
    compute, cpu = everything(random_problem(5, (2, 4, 3))), torch.device("cpu")
    with ht.use_backend("triton"):
        with pytest.warns(RuntimeWarning, match="Triton") as caught:
            actual = compute(cpu)
        assert backends.backend_name(cpu, "mixture") == others
    assert len(caught) == 1
    assert_close(actual, compute(cpu))
