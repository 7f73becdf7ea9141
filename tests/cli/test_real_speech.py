"""The default recipe on real recordings."""


def test_fsdd(hmmtorch, corpora):
    systems = hmmtorch("compare", "data=fsdd", f"data.root={corpora}/fsdd").metrics["systems"]
    assert systems["ml"]["total"] == 300
    assert systems["ml"]["errors"] <= 3
    assert systems["mmi"]["errors"] <= 2


def dspspeech(hmmtorch, corpora, *overrides):
    data = (f"data.{part}={corpora}/dspspeech/{part}.csv" for part in ("train", "test"))
    systems = hmmtorch("compare", "data=manifest", *data, *overrides).metrics["systems"]
    return systems["ml"]["error_rate"], systems["mmi"]["error_rate"]


def test_dspspeech(hmmtorch, corpora):
    ml, mmi = dspspeech(hmmtorch, corpora)
    assert ml <= 0.055
    assert mmi <= 0.045


def test_mmi_removes_much_of_a_small_models_error(hmmtorch, corpora):
    ml, mmi = dspspeech(hmmtorch, corpora, "model.n_states=5", "model.n_components=1")
    assert mmi <= 0.6 * ml
