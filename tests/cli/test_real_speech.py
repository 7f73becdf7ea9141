"""Whole recipes on real recordings."""

import pytest

import hmmtorch as ht
from hmmtorch.kernels import backends


def test_fsdd(hmmtorch, corpora):
    systems = hmmtorch("compare", "data=fsdd", f"data.root={corpora}/fsdd").metrics["systems"]
    assert systems["ml"]["total"] == 300
    assert systems["ml"]["errors"] <= 3
    assert systems["mmi"]["errors"] <= 2


def manifests(corpora):
    return "data=manifest", *(f"data.{x}={corpora}/dspspeech/{x}.csv" for x in ("train", "test"))


def dspspeech(hmmtorch, corpora, *overrides):
    systems = hmmtorch("compare", *manifests(corpora), *overrides).metrics["systems"]
    return systems["ml"]["error_rate"], systems["mmi"]["error_rate"]


def test_dspspeech(hmmtorch, corpora):
    ml, mmi = dspspeech(hmmtorch, corpora)
    assert ml <= 0.055
    assert mmi <= 0.045


def test_mmi_removes_much_of_a_small_models_error(hmmtorch, corpora):
    ml, mmi = dspspeech(hmmtorch, corpora, "model.n_states=5", "model.n_components=1")
    assert mmi <= 0.6 * ml


@pytest.mark.parametrize(("experiment", "most"), [("mixture_hmm", 0.135), ("discrete_hmm", 0.2)])
def test_a_papers_system(hmmtorch, corpora, experiment, most):
    metrics = hmmtorch(
        "train", *manifests(corpora), f"experiment={experiment}", "rejection=score"
    ).metrics
    assert metrics["rejection"]["error_rate_after_rejecting"]["0.1"] < metrics["error_rate"] <= most


def test_the_triton_kernels_train_and_predict_as_the_cpu_does(hmmtorch, corpora, tmp_path):
    pytest.importorskip("triton")
    for part, takes in {"train": (5, 6), "test": (0, 1, 2)}.items():
        files = [(x, f"{corpora}/fsdd/recordings/{x}_theo_{n}.wav") for x in (2, 4) for n in takes]
        (tmp_path / f"{part}.csv").write_text(
            "label,path\n" + "".join(f"{x},{y}\n" for x, y in files)
        )
    data = "data=manifest", *(f"data.{x}={tmp_path}/{x}.csv" for x in ("train", "test"))
    options = (
        *("experiment=small", "model.n_states=3", "train.held_out_fraction=0"),
        *("train.em.max_iter=1", "train.em.initialization.segmental_iter=1"),
        "train.discriminative.epochs=1",
    )
    expected = hmmtorch("compare", *data, *options, "device=cpu")
    with ht.use_backend("triton"):
        actual = hmmtorch("compare", *data, *options)
    assert not backends.failures
    for system in ("ml", "mmi"):
        for ours, theirs in zip(
            actual.predictions(system), expected.predictions(system), strict=True
        ):
            assert ours["predicted"] == theirs["predicted"]
            assert float(ours["confidence"]) == pytest.approx(float(theirs["confidence"]), abs=1e-3)


def test_the_log_names_its_measure_and_the_results_their_test_set(hmmtorch, corpora, capsys):
    run = hmmtorch(
        "compare",
        *manifests(corpora),
        "experiment=small",
        "train=ebw",
        "train.refit=false",
        "train.discriminative.epochs=2",
    )
    assert "Results on dspspeech/test.csv" in capsys.readouterr().out
    assert "has the lowest loss on 480 held-out" in (run.folder / "compare.log").read_text()
    systems = run.metrics["systems"]
    assert systems["ebw"]["errors"] < systems["ml"]["errors"]
