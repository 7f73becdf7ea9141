"""Small memories, missing kernels and old cards, with the CPU standing in for the GPU."""

import copy
import json
import shlex
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from toy_speech import QUICK, large_transcriber, random_transcriber, sentences, transcriber

import hmmtorch as ht
from hmmtorch.cli.main import main
from hmmtorch.decoding import search
from hmmtorch.kernels import backends
from hmmtorch.workflows import diagnosis, setup


def with_little_memory(model, most):
    def check(_, inputs):
        if len(inputs[0]) > most:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    (small := copy.deepcopy(model)).emissions.register_forward_pre_hook(check)
    return small


@pytest.mark.parametrize(
    "use",
    [
        lambda model, *data: model.log_prob(*data),
        lambda model, *data: [x.words[-1].end for x in model.align(*data)],
        lambda model, *data: list(ht.fit(model, *data, max_iter=2, progress=False)),
        lambda model, *data: [
            ht.fit_discriminative(model, *data, epochs=1, optimizer=torch.optim.SGD, lr=0.1)[
                1
            ].loss,
            model.emissions.means,
        ],
    ],
    ids=["scoring", "aligning", "EM", "MMI"],
)
def test_a_batch_that_does_not_fit_is_halved_and_gives_the_same(use):
    data = [*sentences(12, noise=3.0)][:2]
    ht.fit(model := transcriber().double(), *data, **QUICK)
    with pytest.warns(UserWarning, match="batches are halved"):
        found = use(with_little_memory(model, 2), *data)
    with pytest.raises(torch.OutOfMemoryError):
        use(with_little_memory(model, 0), data[0][:1], data[1][:1])
    assert_close(found, use(model, *data))


def test_a_command_that_runs_out_of_memory_says_so_in_one_message(monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr("hmmtorch.workflows.doctor", fail)
    with pytest.raises(SystemExit, match=r"memory ran out.*device=cpu"):
        main(["doctor"])


def test_searches_run_in_groups_that_fit_and_on_the_host_with_no_kernel(monkeypatch):
    model, data = random_transcriber(0, 3, "none"), [torch.randn(n, 3) for n in range(20, 27)]
    expected, sizes, advance = model.n_best(data, 2), [], search.kernels.advance

    def no_kernel_at_first(inputs, *rest):
        sizes.append(len(inputs.scores))
        return advance(inputs, *rest) if sizes[1:] else backends.call("beam", "advance", on_meta)

    on_meta = torch.zeros(1, device="meta")
    monkeypatch.setattr(search, "_BYTES", 16_000_000)
    monkeypatch.setattr(search.kernels, "advance", no_kernel_at_first)
    assert model.n_best(data, 2) == expected
    assert sizes == [3, 3, 2, 2]


def test_a_wide_beam_is_searched_a_few_recordings_at_a_time(monkeypatch):
    model, sizes, start = transcriber(max_active=500_000), [], search.kernels.BeamState.start
    model.set_language_model(ht.LanguageModel.estimate(model.lexicon.pronunciations))
    monkeypatch.setattr(
        search.kernels.BeamState, "start", lambda *x: sizes.append(len(x[0]) * x[3]) or start(*x)
    )
    model.predict(next(sentences(5)))
    assert 500_000 <= max(sizes) <= 1_000_000


def test_a_step_of_lattice_free_mmi_aligns_nothing(monkeypatch):
    data, calls = [*sentences(20, noise=1.5)][:2], []
    ht.fit(model := large_transcriber(), *data, **QUICK)
    best_paths = type(model).best_paths
    monkeypatch.setattr(type(model), "best_paths", lambda *x: calls.append(1) or best_paths(*x))
    ht.fit_discriminative(model, *data, epochs=1, batch_size=20, progress=False)
    once = len(calls)
    ht.fit_discriminative(model, *data, epochs=3, batch_size=2, progress=False)
    assert len(calls) == 2 * once


def test_auto_leaves_a_card_that_torch_cannot_use_and_cuda_refuses_it(monkeypatch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nAnd more.")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(setup, "_fault_of", setup._fault_of.__wrapped__)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(UserWarning, match=r"is available\).*Running on the CPU"):
        assert setup.choose_device("auto").type == "cpu"
    with pytest.raises(ht.InputError, match="device=cpu"):
        setup.choose_device("cuda")


def test_the_notebooks_command_tables_every_use_and_goes_on_after_a_failure(tmp_path, monkeypatch):
    cells = json.loads((Path(__file__).parents[1] / "notebooks/doctor.ipynb").read_text())["cells"]
    command = shlex.split(cells[1]["source"][-1].replace("cuda", "cpu"))[1:]
    monkeypatch.setattr(diagnosis, "CHECKS", {"broken": lambda *_: 1 / 0})
    monkeypatch.setattr(diagnosis, "_SIZE", 8)
    monkeypatch.setattr("hmmtorch.workflows.use_checks._N_STEPS", 2)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="'broken' failed: ZeroDivisionError"):
        main(command)
    lines = (tmp_path / "doctor.md").read_text().splitlines()
    rows = {x[0]: x[1:] for x in ([y.strip() for y in x.split("|")[1:-1]] for x in lines)}
    assert (rows["broken"][0], rows["torch"][0].split("+")[0]) == (
        "failed",
        torch.__version__.split("+")[0],
    )
    assert len(diagnosis.USES) == 7
    for name in diagnosis.USES:
        difference, *times = map(float, rows[name][:3])
        assert difference < 1e-3 < min(times)
    here = diagnosis._solve(diagnosis.USES["scoring"], torch.device("cpu"), 2)
    assert_close(diagnosis._solve_with_no_gpu({"scoring": 2})["scoring"][0], here.results)


def test_systems_share_a_lexical_tree_only_if_they_would_build_the_same():
    def tree(model):
        search = model.beam_search()
        return search.graphs.tree(search.weights, model.device)

    model = transcriber()
    model.set_language_model(ht.LanguageModel.estimate(model.lexicon.pronunciations))
    same, weighted, other = (copy.deepcopy(model) for _ in range(3))
    weighted.set_weights(lm_weight=3.0)
    other.language_model.table[0, 0] -= 1
    assert [tree(x) is tree(model) for x in (same, weighted, other)] == [True, False, False]
