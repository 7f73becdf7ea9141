"""The configuration that is printed is the one that runs."""

import json
import logging

import pytest
from omegaconf import OmegaConf

from hmmtorch import load
from hmmtorch.cli.main import main
from hmmtorch.data import read_manifests, synthetic_digits

QUICK = "train.em.max_iter=1", "train.em.initialization.flat_iter=2", "train.choose_weights=false"
LARGE = "compare", "experiment=large_vocabulary"


@pytest.fixture(scope="module")
def manifests(tmp_path_factory):
    """Synthetic digits under their own labels, and under labels that look like sentences."""
    folder = tmp_path_factory.mktemp("manifests")
    digits = synthetic_digits(train_speakers=2, test_speakers=0, takes=1).train
    for name, label in {"words": "{}", "sentences": "say {}"}.items():
        rows = (f"{u.path},{label.format(u.label)}\n" for u in digits)
        (folder / f"{name}.csv").write_text("path,label\n" + "".join(rows))
    return folder


@pytest.fixture
def printed(capsys):
    def run(*arguments):
        capsys.readouterr()
        main([*arguments, "--cfg", "job", "--resolve"])
        return OmegaConf.to_container(OmegaConf.create(capsys.readouterr().out))

    return run


def test_a_recipe_that_the_data_chose_is_printed_overridden_and_recorded(
    hmmtorch, printed, manifests, monkeypatch
):
    data = "data=manifest", f"data.train={manifests}/sentences.csv"
    arguments = "train", *data, *QUICK, "model.lm_weight=7", "model.n_states=2"
    shown, calls = printed(*arguments), []

    def read(**options):
        calls.append(options)
        logging.getLogger("hmmtorch.data").warning("A row is odd.")
        return read_manifests(**options)

    monkeypatch.setattr("hmmtorch.data.read_manifests", read)
    folder = hmmtorch(*arguments).folder
    assert len(calls) == 1
    assert shown["model"]["lm_weight"] == load(folder / "model.safetensors").lm_weight == 7
    record = json.loads((folder / "run.json").read_text())
    assert record["config"] == shown
    assert (
        OmegaConf.to_container(OmegaConf.load(folder / ".hydra/config.yaml"), resolve=True) == shown
    )
    assert record["overrides"] == list(arguments[1:])
    log = (folder / "train.log").read_text()
    assert log.count("A row is odd.") == log.count("so experiment=continuous is used") == 1


def test_a_lexicon_chooses_the_recipe_with_no_file_being_read(printed):
    data = "data=manifest", "data.train=nowhere.csv", "data.lexicon=nowhere.dict"
    assert printed("train", *data, "model.lm_weight=10")["model"]["lm_weight"] == 10
    assert printed("train", *data, "experiment=pretrained")["model"]["context"] == "cross_word"
    assert "lm_weight" not in printed("train", *data, "model=gmm")["model"]


def test_a_missing_corpus_is_named_before_a_key_that_depends_on_it():
    with pytest.raises(SystemExit, match=r"nowhere\.csv"):
        main(["train", "data=manifest", "data.train=nowhere.csv", "model.lm_weight=10"])


def test_each_job_of_a_sweep_chooses_for_itself(hmmtorch, manifests):
    both = f"data.train={manifests}/sentences.csv,{manifests}/words.csv"
    options = *QUICK, "model.n_states=2", "model.n_components=1"
    folder = hmmtorch("train", "-m", "data=manifest", both, *options).folder
    models = (load(folder / f"{job}/model.safetensors") for job in range(2))
    assert [type(x).__name__ for x in models] == ["Transcriber", "Recognizer"]


def test_a_sweep_over_a_key_of_the_chosen_recipe(hmmtorch, manifests):
    data = "data=manifest", f"data.train={manifests}/sentences.csv", "model.n_states=2"
    folder = hmmtorch("train", "-m", *data, *QUICK, "model.lm_weight=3,4").folder
    assert [load(folder / f"{job}/model.safetensors").lm_weight for job in range(2)] == [3, 4]


@pytest.mark.parametrize("name", ["mmi", "boosted_mmi", "sequence_mmi"])
def test_every_kind_of_mmi_gets_the_large_vocabulary_settings(printed, name):
    train = printed(*LARGE, f"train={name}")["train"]
    expected = {"epochs": 1, "lr": 0.006, "frame_boost": 0.1, "feature_noise": 0.45}
    assert {key: train["discriminative"][key] for key in expected} == expected
    assert train["augmentation"]["_target_"] == "hmmtorch.data.Augmentation"


def test_a_system_with_no_settings_for_the_recipe_gets_a_warning(hmmtorch, manifests, capfd):
    data = "data=manifest", f"data.train={manifests}/sentences.csv", "data.test=nowhere.csv"
    with pytest.raises(SystemExit, match=r"nowhere\.csv"):
        hmmtorch(*LARGE, *data, "systems=[ml,mmi,mce]")
    warnings = [x for x in capfd.readouterr().err.splitlines() if "has no settings" in x]
    assert [x.split()[0] for x in warnings] == ["train=mce"]
