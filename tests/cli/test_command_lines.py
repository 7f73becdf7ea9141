"""Command lines and run folders that are easy to get wrong."""

import json
import shutil

import pytest
import toy_corpora as toy
from omegaconf import OmegaConf

from hmmtorch.cli.arguments import readable_overrides
from hmmtorch.cli.main import main

DATA = "data=manifest", "data.train=train.csv", "data.test=test.csv"
QUICK = "experiment=small", "train.held_out_fraction=0", "train.em.max_iter=1"


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.root.handlers", [])
    for name, utterances in zip(("train", "test"), toy.digits(), strict=True):
        toy.manifest(tmp_path / f"{name}.csv", utterances)


def contents(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


def test_a_folder_of_sets_is_not_read_as_two_words(hmmtorch, tmp_path, capsys):
    for name, utterances in zip(("Train", "test"), toy.digits(), strict=True):
        for u in utterances:
            toy.copy(u.path, tmp_path / "root" / name / u.label / u.path.name)
    run = hmmtorch("train", "data=folder", "data.root=root", *QUICK)
    assert [(x["label"], x["path"].split("/")[1]) for x in run.predictions()][::4] == [
        (x, "test") for x in "ABC"
    ]
    shutil.copytree(tmp_path / "root/test", tmp_path / "root/bus")
    hmmtorch("train", "data=folder", "data.root=root", *QUICK)
    assert "give them as data.root and data.test" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("swept", "key"),
    [
        ("train=mmi,mce", "train.discriminative.epochs"),
        ("model=discrete,semi_continuous", "model.n_codes"),
    ],
)
def test_a_key_that_every_swept_option_has_can_be_set(hmmtorch, swept, key):
    run = hmmtorch("train", *DATA, *QUICK[1:], "-m", swept, f"{key}=2", "model.n_states=2")
    for number in "01":
        record = json.loads((run.folder / number / "run.json").read_text())
        assert (record["status"], OmegaConf.select(OmegaConf.create(record), f"config.{key}")) == (
            "finished",
            2,
        )


@pytest.mark.parametrize(
    ("typed", "sweeps", "read"),
    [
        ("input=2024_01,1e3,true,a.csv", True, "input='2024_01','1e3','true',a.csv"),
        ("input=a,b", False, "input='a,b'"),
        ("train.name=1.50", False, "train.name='1.50'"),
        ("init=null,语", True, "init=null,'语'"),
        ("input=${oc.env:A,b}", True, "input=${oc.env:A,b}"),
        ("input=choice(a,b)", True, "input=choice(a,b)"),
        ("checkpoints=[1_0,a b],[c,(d)]", True, "checkpoints=['1_0',a b],[c,'(d)']"),
        ("lm_weight=8,10", False, "lm_weight=[8,10]"),
        ("lm_weight=8,10", True, "lm_weight=8,10"),
    ],
)
def test_names_are_read_as_typed(typed, sweeps, read):
    assert readable_overrides([typed], sweeps=sweeps) == [read]


def test_flags_stand_anywhere_or_are_refused_in_a_line(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "seed=3", "--help", "threads=1"])
    main(["train", "seed=3", "--cfg", "job", "threads=1"])
    assert capsys.readouterr().out.count("seed: 3\nthreads: 1") == 2
    for flags in (["-m", "--cfg", "job"], ["--resolve"]):
        with pytest.raises(SystemExit, match=r"^error: [^\n]*--cfg[^\n]*$"):
            main(["train", *flags])


@pytest.mark.parametrize("command", [["train"], ["compare", "systems=[ml,ebw]"]])
def test_a_saved_config_runs_again_with_any_edits(hmmtorch, tmp_path, command):
    first = hmmtorch(*command, *DATA, *QUICK, "hydra.job.chdir=True", folder=tmp_path / "first")
    again = command[0], "--config-path", "first/.hydra", "--config-name", "config"
    assert hmmtorch(*again).metrics == first.metrics
    saved = tmp_path / "first/.hydra/config.yaml"
    saved.write_text(saved.read_text().replace("n_states: 5", "n_states: 3"))
    config = OmegaConf.load(hmmtorch(*again, "seed=2").folder / ".hydra/config.yaml")
    assert config == OmegaConf.merge(OmegaConf.load(saved), {"seed": 2})


def test_a_refusal_changes_nothing_and_no_earlier_result_passes_for_a_new_one(hmmtorch, tmp_path):
    run = hmmtorch("compare", *DATA, *QUICK, "systems=[ml,ebw]").folder
    before, scored = contents(run), (f"checkpoint={run}/ml/model.safetensors", "input=test.csv")
    for refused in (
        ["score", *scored],
        ["report", f"input={run}"],
        ["compare", *DATA[:2], "data.test=absent.csv"],
        ["train", "model.n_states=0"],
    ):
        with pytest.raises(SystemExit, match="error: "):
            hmmtorch(*refused, folder=run)
        assert contents(run) == before
    hmmtorch("align", *scored, folder=run)
    assert before.items() <= contents(run).items()

    hmmtorch("compare", *DATA, *QUICK, "systems=[ml,mce]", folder=run)
    assert sorted(str(x.parent.relative_to(run)) for x in run.rglob("*.safetensors")) == [
        "earlier/1/ebw",
        "mce",
        "ml",
    ]
    hmmtorch("train", *DATA, *QUICK, folder=run)
    assert [*run.glob("*/*.safetensors")] == []
    assert not [*run.glob("report_files/*mce*")]


def test_a_users_files_in_the_output_folder_are_kept(hmmtorch, tmp_path):
    model = hmmtorch("train", *DATA, *QUICK, folder=tmp_path / "run").folder / "model.safetensors"
    for name in ("errors.csv", "ref.trn", "report.html"):
        (tmp_path / name).write_text("mine")
    for _ in range(2):
        hmmtorch("score", f"checkpoint={model}", "input=test.csv", folder=tmp_path)
    assert [x.read_text() for x in (tmp_path / "ref.trn", *tmp_path.glob("earlier/*/*"))] == [
        "mine"
    ] * 3


def test_rows_with_no_label_are_counted(hmmtorch, tmp_path, capsys):
    model = hmmtorch("train", *DATA, *QUICK).folder / "model.safetensors"
    (tmp_path / "test.csv").write_text((tmp_path / "test.csv").read_text().replace(",A,", ",,", 2))
    metrics = hmmtorch("score", f"checkpoint={model}", "input=test.csv").metrics
    assert (metrics["total"], metrics["unlabelled"]) == (10, 2)
    assert "2 of 12 rows" in capsys.readouterr().err
