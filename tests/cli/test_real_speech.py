"""Whole recipes on real recordings."""

import pytest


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
