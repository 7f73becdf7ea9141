"""The manual's shell commands run, in order, on tiny synthetic stand-ins for what they name."""

import gzip
import re
import runpy
import shlex
import shutil
import sys

import pytest
import soundfile
import toy_corpora as toy
from manual_pages import PAGES, ROOT, shell_lines
from toy_encoders import saved_encoder

from hmmtorch.cli.main import main
from hmmtorch.data import read_audio

OF_SENTENCES = {"accuracy", "alignment", "continuous", "hybrid"}

# What is not run from here, and why.
ELSEWHERE = {
    r"make |pip install|source ": "installs packages",
    r"plugins=": "test_docs.py",
    r"hydra/(launcher=(joblib|submitit_local)|sweeper)": "cli/test_sweeps.py",
    r"^torchrun": "test_distributed.py, with two processes",
    r"submitit_slurm": "cli/test_surviving.py, up to the request to Slurm",
}
# Settings that are added to the commands which match, to make them quick.
SMALLER = {
    r"^(train|compare)(?!.*(data=|data\.root|checkpoints=))": [
        f"data.{x}={y}" for x, y in toy.SIZE.items()
    ],
    r"experiment=hybrid": ["train.hybrid.epochs=1", "model.network.width=16"],
    r"(experiment|hybrid features)=pretrained": [
        "features.encoder=whisper",
        "features.n_outputs=4",
    ],
    r"train_fraction=0.125": ["data.train_fraction=0.5,1", "model.n_components=1", "seed=0"],
    r"checkpoints=\[sweep": [
        "checkpoints=[sweep/0/ml/model.safetensors,sweep/0/mmi/model.safetensors]",
        *("snr=inf,10", "noise=babble"),
    ],
    r"paper=rabiner": ["only=table_6"],
    r"paper=peinado": ["only=rejection"],
    r"paper=ghitza": ["only=covariances"],
    r"(?=.*(diphone|ghitza))(?!.*data=phones)": ["data.n_test=4"],
}
# The same, for the scripts.
SHORTER = {
    r"run\.py": ["--only", "tagging", "--repeats", "1", "--write", "table.md"],
    r"limits\.py": ["--seconds", "2", "--files", "3"],
    r"convergence\.py": ["--models", "1"],
    r"time_series\.py": ["UnitTest"],
    r"mismatches": ["--seconds", "500"],
}


def lines(page):
    return [x for x in shell_lines(page) if not any(re.search(y, x) for y in ELSEWHERE)]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    root, words = tmp_path_factory.mktemp("stand_ins"), toy.digits()
    sentences = toy.an4(root / "AN4")
    for n, (part, folder) in enumerate([("train", "words"), ("test", "other_words")]):
        for u in words[n]:
            toy.copy(u.path, root / folder / u.label / u.path.name)
            take = int(u.path.stem[-1]) + 4
            toy.copy(u.path, root / f"FSDD/recordings/{ord(u.label) - 64}_{u.speaker}_{take}.wav")
        toy.manifest(root / f"DSPSPEECH/{part}.csv", words[n])
        toy.manifest(root / f"sentences/{part}.csv", sentences[n])
        toy.write(
            root / f"data/{part}/wav.scp",
            "".join(f"{u.path.stem} {u.path}\n" for u in sentences[n]),
        )
        toy.write(
            root / f"data/{part}/text", "".join(f"{u.path.stem} {u.label}\n" for u in sentences[n])
        )
        toy.tones(root / "TIMIT" / part.upper(), 12)
        toy.write(tagged := root / f"CORPORA/ewt/{('dev', 'test')[n]}.tsv.gz", "")
        tagged.write_bytes(gzip.compress(b"A\ta\tDET\ncat\tcat\tNOUN\n\nCats\tcat\tNOUN\n"))
        folder = root / "mini_librispeech" / ("train-clean-5", "dev-clean-2")[n]
        for u in sentences[n]:
            toy.copy(u.path, folder / f"{u.speaker}-{u.path.name}")
        texts = (f"{u.speaker}-{u.path.stem} {u.label}\n" for u in sentences[n])
        toy.write(folder / "all.trans.txt", "".join(texts))
    for name in ("lexicon.txt", "lexicon.dict", "mini_librispeech/librispeech-lexicon.txt"):
        toy.copy(root / "AN4/etc/an4.dic", root / name)
    for name in ("lm.arpa.gz", "mini_librispeech/3-gram.pruned.3e-7.arpa.gz"):
        (root / name).write_bytes(gzip.compress((root / "AN4/etc/an4.lm").read_bytes()))
    for u in sentences[0]:
        toy.copy(u.path, copy := root / "interviews" / u.speaker / u.path.name)
        toy.write(copy.with_suffix(".txt"), u.label)
    toy.write(root / "extra.dict", (root / "lexicon.dict").read_text().splitlines()[0])
    toy.manifest(root / "sentences.csv", sentences[0])
    toy.manifest(root / "other.csv", sentences[1])
    for name in ("new.wav", "recordings/a.wav"):
        toy.copy(sentences[1][0].path, root / name)
    toy.write(root / "recordings/a.txt", sentences[1][0].label)
    (root / "new/day").mkdir(parents=True)
    soundfile.write(root / "new/day/a.flac", *read_audio(words[1][0].path))
    for name, count in {"RU": 16, "msu_ru_nsh_clunits": 16, "FOLDER": 2}.items():
        toy.tones(root / name, count)
    saved_encoder("whisper", root)
    toy.copy(ROOT / "tests/checkpoints/format_1/mfcc.safetensors", root / "WORDS/model.safetensors")
    (cache := root / "cache").mkdir()
    for name in ("FSDD", "AN4", "mini_librispeech"):  # As if they had been downloaded.
        (cache / name.lower()).symlink_to(root / name)
    return root


@pytest.mark.parametrize("page", [*filter(lines, PAGES)], ids=lambda x: x.name)
def test_a_pages_commands_run(page, stand_ins, tmp_path, monkeypatch):
    for path in stand_ins.iterdir():
        (tmp_path / path.name).symlink_to(path)
    kind = "sentences" if page.stem in OF_SENTENCES else "DSPSPEECH"
    shutil.copytree(stand_ins / kind, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HMMTORCH_CACHE", str(stand_ins / "cache"))
    monkeypatch.setattr("logging.root.handlers", [])
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    for line in lines(page):
        program, *arguments = shlex.split(line, comments=True)
        if program == "python":
            extra = [x for y, own in SHORTER.items() if re.search(y, line) for x in own]
            monkeypatch.setattr(sys, "argv", arguments + extra)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            continue
        assert program == "hmmtorch"
        text = " ".join(arguments)
        main(arguments + [x for y, extra in SMALLER.items() if re.search(y, text) for x in extra])
