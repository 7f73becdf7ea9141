import json

import pytest
import soundfile

import hmmtorch as ht
from hmmtorch.component import describe
from hmmtorch.data import synthetic_digits
from hmmtorch.data.formats.segments import read_segments

SIZE = {"train_speakers": 4, "test_speakers": 2, "takes": 2}
DATA = [f"data.{key}={value}" for key, value in SIZE.items()]
QUICK = ["train.em.max_iter=2", "train.em.initialization.segmental_iter=2"]


@pytest.fixture(scope="module")
def corpus():
    return synthetic_digits(**SIZE)


@pytest.fixture(scope="module")
def manifest(corpus, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "test.csv"
    path.write_text("path,label,speaker\n" + "".join("{},{},{}\n".format(*u) for u in corpus.test))
    return path


@pytest.mark.parametrize(
    "settings",
    [
        "experiment=mixture_hmm model.n_components=2 train.em.initialization.histogram_bins=10",
        "experiment=discrete_hmm smoothing=deleted_interpolation",
        "model=templates rejection=score",
        "model=semi_continuous model.streams=[[spectrum,pitch],[delta_spectrum]] "
        "durations=semi_markov rejection=margin",
        "features=liftered_lpc model=student model.n_components=1 durations=fraction "
        "durations.in_search=true",
    ],
)
def test_a_systems_checkpoint_scores_as_it_did_with_no_settings(hmmtorch, manifest, settings):
    trained = hmmtorch("train", *DATA, *QUICK, *settings.split())
    scored = hmmtorch(
        "score", f"checkpoint={trained.folder}/model.safetensors", f"input={manifest}"
    )
    assert scored.predictions() == trained.predictions()
    assert scored.metrics == trained.metrics
    assert trained.metrics["error_rate"] < 0.5


def test_rejection_is_a_status_a_metric_and_a_chart(hmmtorch, manifest):
    settings = "experiment=discrete_hmm", "rejection.threshold=-1", "train.discriminative.epochs=1"
    run = hmmtorch("compare", *DATA, *QUICK, *settings, "train.held_out_fraction=0")
    rows, metrics = run.predictions("mmi"), run.metrics["systems"]["mmi"]["rejection"]
    accepted = [row for row in rows if row["status"] == "ok"]
    assert {row["status"] for row in rows} == {"ok", "rejected"}
    assert metrics["rejection_rate"] == pytest.approx(1 - len(accepted) / 40)
    assert metrics["accepted"]["errors"] == sum(x["predicted"] != x["label"] for x in accepted)
    assert (run.folder / "report.html").read_text().count("Error rate of the rest") == 2

    model = f"checkpoint={run.folder}/mmi/model.safetensors"
    lenient = hmmtorch("score", model, f"input={manifest}", "threshold=-1000")
    assert lenient.metrics["statuses"] == {"ok": 40}


def test_a_recording_too_long_for_every_word_says_so(hmmtorch, corpus, tmp_path):
    settings = "experiment=small", "durations=semi_markov", "features.endpointer=null"
    model = hmmtorch("train", *DATA, *QUICK, *settings).folder / "model.safetensors"
    samples, rate = soundfile.read(corpus.test[0].path)
    soundfile.write(tmp_path / "long.wav", samples.repeat(10), rate)
    soundfile.write(tmp_path / "word.wav", samples, rate)
    run = hmmtorch("score", f"checkpoint={model}", f"input={tmp_path}")
    assert [row["status"] for row in run.predictions()] == ["too_long", "ok"]


def test_a_papers_table_reruns_and_its_segments_serve_a_users_run(hmmtorch, tmp_path):
    (tmp_path / "paper").mkdir()
    rows = [
        {"name": "Linear", "published": 5.5},
        {"name": "Given", "segmented": True, "against": "Linear"},
        {"name": "Tuned", "tune": {"durations.state_weight": [1000, 0.7]}},
    ]
    table = {"title": "Starts", "rows": rows, "rejection": True}
    paper = {"title": "<Mine>", "base": ["experiment=discrete_hmm"], "tables": {"starts": table}}
    (tmp_path / "paper" / "mine.yaml").write_text(json.dumps(paper))
    quick = f"overrides={QUICK}".replace(" ", "")
    run = hmmtorch("reproduce", "--config-dir", tmp_path, "paper=mine", *DATA, quick)
    found = run.metrics["tables"]["Starts"]
    assert found["Tuned"]["chosen"] == ["state_weight=0.7"]
    assert "model-labelled" in run.metrics["notes"][0]
    assert "| 1 | Linear | 5.5 |" in (run.folder / "tables.md").read_text()
    assert "&lt;Mine&gt;" in (run.folder / "report.html").read_text()

    segments = run.folder / "model_labelled_segments.csv"
    for row, extra in {"Linear": [], "Given": [f"data.segments={segments}"]}.items():
        alone = hmmtorch("train", "experiment=discrete_hmm", *DATA, *QUICK, *extra)
        assert alone.metrics.items() <= found[row].items()
    model = ht.load(alone.folder / "model.safetensors")
    sizes = {model.hmm(label).n_states for label in model.labels}
    assert sizes == set(map(len, read_segments(segments).values()))


@pytest.mark.filterwarnings("error:split_above")
@pytest.mark.parametrize("paper", ["rabiner", "peinado"])
def test_every_row_of_a_paper_can_be_built(hmmtorch, paper, monkeypatch):
    def check(folds, tables, **_):
        for table in tables:
            names = [row.name for row in table.rows]
            assert len(set(names)) == len(names)
            systems = [
                repr(
                    [(describe(x.model.build(folds[0].train)), x[1:]) for x in row.setups.values()]
                )
                for row in table.rows
            ]
            assert len(set(systems)) == len(systems), f"{table.title} repeats a system"
            assert all(row.against in (None, *names[:i]) for i, row in enumerate(table.rows))
        raise ht.InputError(f"{len(tables)} tables")

    monkeypatch.setattr("hmmtorch.workflows.reproduce", check)
    monkeypatch.setattr(
        "hmmtorch.cli.commands.reproduce._grid",
        lambda tune: {"": [f"{k}={v[0]}" for k, v in tune.items()]},
    )
    with pytest.raises(SystemExit, match="8 tables" if paper == "rabiner" else "4 tables"):
        hmmtorch("reproduce", f"paper={paper}", *DATA)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train model=templates durations=fraction", "durations=none"),
        ("train model=discrete model.streams=[[tone]]", "'tone'"),
        ("train durations.state_weight=2", "durations="),
        (
            "train durations=semi_markov durations.max_duration=1",
            "max_duration",
        ),
        ("train rejection=score rejection.threshold=low", "threshold must be a number"),
        ("reproduce only=table_9", "table_1"),
    ],
)
def test_a_mistake_ends_in_one_message(hmmtorch, arguments, message):
    with pytest.raises(SystemExit) as stop:
        hmmtorch(*arguments.split(), *DATA)
    assert message in stop.value.code
