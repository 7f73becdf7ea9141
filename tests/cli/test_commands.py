import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import InputError
from hmmtorch.cli.main import main
from hmmtorch.data import synthetic_digits
from hmmtorch.workflows import score

SIZE = {"train_speakers": 5, "test_speakers": 3, "takes": 2}
SMALL = ["experiment=small", *(f"data.{key}={value}" for key, value in SIZE.items())]


@pytest.fixture(scope="module")
def compared(hmmtorch):
    return hmmtorch("compare", *SMALL)


@pytest.fixture(scope="module")
def corpus():
    return synthetic_digits(**SIZE)


def write_manifest(path, utterances):
    lines = [f"{u.path},{u.label},{u.speaker}\n" for u in utterances]
    path.write_text("path,label,speaker\n" + "".join(lines), encoding="utf-8")
    return path


def test_compare_writes_both_systems_their_test_and_a_report(compared):
    systems, test = compared.metrics["systems"], compared.metrics["significance"]["mmi"]
    for name in ("ml", "mmi"):
        errors = sum(row["predicted"] != row["label"] for row in compared.predictions(name))
        assert (systems[name]["errors"], systems[name]["total"]) == (errors, 60)
        assert systems[name]["error_rate"] == errors / 60 < 0.5
    assert test["fixed"] - test["broken"] == systems["ml"]["errors"] - systems["mmi"]["errors"]
    page = (compared.folder / "report.html").read_text()
    assert "synthetic digits" in page
    errors = {(x["label"], x["predicted"]) for x in compared.predictions("mmi")}
    n_heard = min(4, sum(spoken != recognised for spoken, recognised in errors)) or 1
    assert page.count('src="data:audio') == n_heard
    assert page.count('src="data:image') == page.count("src=") - n_heard == 6 + n_heard
    assert f"What MMI fixed: {test['fixed']}" in page
    assert f"What MMI broke: {test['broken']}" in page
    assert "<audio" in page


def test_train_gives_the_models_that_compare_does(hmmtorch, compared):
    for name in ("ml", "mmi"):
        model = hmmtorch("train", *SMALL, f"train={name}").folder / "model.safetensors"
        assert model.read_bytes() == (compared.folder / name / "model.safetensors").read_bytes()


def test_init_starts_mmi_from_a_checkpoint(hmmtorch, compared):
    start = compared.folder / "ml" / "model.safetensors"
    for epochs in (0, 1):
        options = (
            f"init={start}",
            "train.held_out_fraction=0",
            f"train.discriminative.epochs={epochs}",
        )
        run = hmmtorch("train", *SMALL[1:], "train=mmi", *options)
        means = [ht.load(p).emissions.means for p in (start, run.folder / "model.safetensors")]
        assert_close(*means, atol=1.0, rtol=0)
        assert means[0].equal(means[1]) == (epochs == 0)


def test_score_needs_only_the_checkpoint(hmmtorch, compared, corpus, tmp_path):
    model = shutil.copy(compared.folder / "mmi" / "model.safetensors", tmp_path)
    manifest = write_manifest(tmp_path / "test.csv", corpus.test)
    run = hmmtorch("score", f"checkpoint={model}", f"input={manifest}", f"cache={tmp_path}")
    for row, expected in zip(run.predictions(), compared.predictions("mmi"), strict=True):
        # Another cache's features were computed in other batches, and so were rounded otherwise.
        confidences = [float(x.pop("confidence")) for x in (row, expected)]
        assert (row, confidences[0]) == (expected, pytest.approx(confidences[1], abs=1e-5))
    assert run.metrics == compared.metrics["systems"]["mmi"]


def test_score_does_not_overwrite_a_training_runs_results(compared, corpus):
    folder = compared.folder / "ml"
    with pytest.raises(InputError, match="holds a training run"):
        score(ht.load(folder / "model.safetensors"), corpus.test[:1], output=folder)
    assert (folder / "metrics.json").exists()


def test_doctor_checks_the_back_end(capsys, monkeypatch):
    main(["doctor", "device=cpu"])
    assert "back end        numba" in capsys.readouterr().out
    monkeypatch.setattr(
        "hmmtorch.kernels.cpu.fused.band_counts", lambda _, shape: np.ones((1, *shape[1:]))
    )
    with pytest.raises(SystemExit, match="Wrong results in 'whole model'"):
        main(["doctor", "device=cpu"])


def test_score_gives_every_file_its_row(hmmtorch, compared, corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = Path("录音 (new)")
    folder.mkdir()
    shutil.copy(corpus.train[0].path, folder / "a.wav")
    (folder / "b.wav").touch()
    (folder / "c.wav").write_text("not audio")
    soundfile.write(folder / "d.wav", np.zeros(4000), 8000)
    soundfile.write(folder / "e.wav", np.sin(np.arange(100)), 8000)
    model = f"checkpoint={compared.folder}/ml/model.safetensors"
    for source in (folder, folder / "*.wav"):
        run = hmmtorch("score", model, f"input={source}")
        rows = run.predictions()
        assert [row["status"] for row in rows] == [
            "ok",
            "empty",
            "unreadable",
            "silent",
            "too_short",
        ]
        assert [row["predicted"] for row in rows] == ["zero", "", "", "", ""]
        assert list(rows[0]) == ["path", "predicted", "confidence", "status"]
        assert not (run.folder / "metrics.json").exists()


def test_a_split_by_speaker_pools_its_folds_in_input_order(hmmtorch, corpus, tmp_path):
    utterances = sorted(corpus.test)
    manifest = write_manifest(tmp_path / "all.csv", utterances)
    run = hmmtorch(
        "train", SMALL[0], "data=manifest", f"data.train={manifest}", "data.split=speaker"
    )
    assert [row["path"] for row in run.predictions()] == [str(u.path) for u in utterances]
    assert run.metrics["total"] == 60


def test_a_folder_trains_at_its_own_sample_rate(hmmtorch, corpus, tmp_path):
    for u in corpus.test:
        (tmp_path / u.label).mkdir(exist_ok=True)
        soundfile.write(
            tmp_path / u.label / u.path.name, soundfile.read(u.path)[0].repeat(6), 48_000
        )
    run = hmmtorch("train", SMALL[0], "data=folder", f"data.root={tmp_path}", "train=mmi")
    assert run.metrics["total"] == 10
    assert ht.load(run.folder / "model.safetensors").front_end.sample_rate == 16_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "no command 'trian'. Did you mean train?"),
        (["train", "model.n_state=3"], "no setting model.n_state. Did you mean model.n_states?"),
        (["train", "n_states=3"], "Did you mean model.n_states?"),
        (["train", "modle=gmm"], "Did you mean model?"),
        (["train", "train=mmi", "train.lr=1"], "Did you mean train.discriminative.lr?"),
        (
            ["train", "train=mce", "train.discriminative.epoch=1"],
            "mean train.discriminative.epochs?",
        ),
        (["train", "model=discret"], "no model=discret. Did you mean discrete?"),
        (["train", "model.covariance=ful"], "not 'ful'. Did you mean full?"),
        (["train", "-m", "seed=0,1", "model.nstates=3,4"], "Did you mean model.n_states?"),
        (["report", "sweep"], "as input=sweep"),
        (["train", "-m", "hydra.launcher=joblib"], "Did you mean hydra/launcher?"),
        (["train", "-m", "seed=range(5,3)"], "has no values"),
        (["compare", "-m", "systems=[ml,mmj]"], "no job was started: there is no train=mmj"),
        (["score", "chekpoint=x"], "Did you mean checkpoint?"),
        (["train", "data.root=words"], "data=folder"),
        (["train", "train.discriminative.lr=1"], "train=mmi"),
        (["train", *SMALL, "features.analysis=null"], "needs an analysis"),
        (["train", "data=timit"], "The options are an4"),
        (["train", "data=folder"], "Add data.root=..."),
        (["train", "data=folder", "data.root=nowhere"], "no folder nowhere"),
        (["train", *SMALL, "model.n_states=0"], "n_states must be an integer"),
        (["train", *SMALL, "model.n_states=400"], "too short"),
        (["train", *SMALL, "+model.colour=red"], "colour"),
        (["train", "train=mmi", "train.discriminative.lr=fast"], "lr must be a number"),
        (["train", "device=cuda:63"], "device=cuda:63"),
        (["train", "stray"], "stray"),
        (["compare", *SMALL, "train=ml"], "train=mmi"),
        (
            ["compare", *SMALL, "systems=[ml,mce]", "+train.discriminative.objective.boost=1"],
            "None of",
        ),
        (["score", "input=x"], "Add checkpoint=..."),
        (["score", "checkpoint=007", "input=x"], "no checkpoint file 007"),
    ],
)
def test_a_mistake_ends_in_one_message(hmmtorch, arguments, message):
    with pytest.raises(SystemExit) as stop:
        hmmtorch(*arguments)
    assert message in stop.value.code


@pytest.mark.parametrize("command", ["train", "score", "report"])
def test_the_scripts_give_help_without_importing_torch(command, tmp_path):
    script = Path(__file__).parents[2] / "scripts" / f"{command}.py"
    arguments = [sys.executable, "-X", "importtime", script, "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert f"usage: hmmtorch {command}" in done.stdout
    assert " torch\n" not in done.stderr


def test_several_systems_start_from_one_ml_model_and_share_the_settings_they_have(
    hmmtorch, compared
):
    names = ["ml", "mmi", "corrective", "mce", "ebw"]
    margin = "+train.discriminative.objective.margin=1.5"
    settings = (
        "train.held_out_fraction=0",
        "train.discriminative.epochs=1",
        "train.discriminative.lr=0.01",
    )
    run = hmmtorch("compare", *SMALL, f"systems=[{','.join(names)}]", *settings, margin)
    assert list(run.metrics["systems"]) == names
    assert {x["against"] for x in run.metrics["significance"].values()} == {"ml"}
    files = [(run.folder / name / "model.safetensors").read_bytes() for name in names]
    assert files[0] == (compared.folder / "ml" / "model.safetensors").read_bytes()
    assert len(set(files)) == 5
    alone = hmmtorch("train", *SMALL, "train=mce", *settings, f"+{margin}")
    assert (alone.folder / "model.safetensors").read_bytes() == files[3]
    assert not (run.folder / "resume").exists()


class Squared(ht.Objective):
    def forward(self, scores, batch):
        return (1 - scores.softmax(1).gather(1, batch.targets[:, None])[:, 0]).square()


def test_a_users_objective_trains_a_neural_model_on_augmented_data(
    hmmtorch, corpus, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "mine", type(sys)("mine"))
    sys.modules["mine"].Squared = Squared
    settings = "model=neural model.silence=true train=mmi augmentation=full"
    settings += " train.discriminative.epochs=1 train.held_out_fraction=0"
    objective = "train.discriminative.objective._target_=mine.Squared"
    runs = [hmmtorch("train", *SMALL, *settings.split(), objective) for _ in range(2)]
    first, second = (run.folder / "model.safetensors" for run in runs)
    assert first.read_bytes() == second.read_bytes()
    assert ht.load(first).emissions.head.any()
    manifest = write_manifest(tmp_path / "test.csv", corpus.test)
    assert (
        hmmtorch("score", f"checkpoint={first}", f"input={manifest}").predictions()
        == runs[0].predictions()
    )


def test_adapted_results_are_kept_apart_and_use_no_label(hmmtorch, compared, corpus, tmp_path):
    model, said = f"checkpoint={compared.folder}/ml/model.safetensors", []
    for utterances in ([u._replace(label="one") for u in corpus.test], corpus.test):
        run = hmmtorch(
            "score", model, f"input={write_manifest(tmp_path / 'a.csv', utterances)}", "adapt=true"
        )
        rows = (run.folder / "predictions_adapted.csv").read_text().splitlines()
        said.append([row.split(",")[:3] for row in rows])
    assert said[0] == said[1]
    assert run.predictions() == compared.predictions("ml")
    assert run.metrics["adapted"]["errors"] <= run.metrics["errors"]
    with pytest.raises(SystemExit, match="speaker column"):
        hmmtorch("score", model, f"input={corpus.test[0].path}", "adapt=true")


def test_the_accurate_recipe_can_be_compared_with_its_ml_model(hmmtorch):
    run = hmmtorch(
        "compare",
        *SMALL[1:],
        "experiment=accurate",
        "model.n_components=1",
        "systems=[ml,short_mce]",
    )
    assert list(run.metrics["systems"]) == ["ml", "mce"]
