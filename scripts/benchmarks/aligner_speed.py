"""hmmtorch and Montreal Forced Aligner, each training on one corpus and then aligning another.

Both get the same WAV files and lexicon, and every core. Each command runs once, as a process with
an empty cache, and writes TextGrids. `mfa` must be on the PATH: conda-forge has it.
"""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from itertools import chain, zip_longest
from pathlib import Path
from time import perf_counter

import numpy as np
import soundfile
from harness import record

import hmmtorch as ht
from hmmtorch.data import read_audio, read_manifest
from hmmtorch.data.formats.text_grid import read_all_tiers


def _lay_out(manifest: Path, folder: Path, minutes: float) -> float:
    """The speakers take turns, until there are so many ``minutes``. Returns how many there are."""
    speakers, total = defaultdict(list), 0.0
    for utterance in read_manifest(manifest):
        speakers[utterance.speaker].append(utterance)
    for n, utterance in enumerate(filter(None, chain(*zip_longest(*speakers.values())))):
        if total >= minutes:
            break
        path = folder / str(utterance.speaker) / f"{n}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        samples, rate = read_audio(utterance.source)
        soundfile.write(path, samples, rate)
        path.with_suffix(".lab").write_text(utterance.label or "", encoding="utf-8")
        total += len(samples) / rate / 60
    return total


def _seconds(command: list[str], folder: Path) -> float:
    start, settings = perf_counter(), os.environ | {"MFA_ROOT_DIR": str(folder / "mfa")}
    done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return perf_counter() - start


def _differences(ours: Path, theirs: Path) -> np.ndarray:
    """Of the words' starts and ends, in the recordings where both have as many words."""
    found = []
    for path in theirs.rglob("*.TextGrid"):
        tiers = (read_all_tiers(x, None)[0] for x in (path, ours / path.relative_to(theirs)))
        first, second = ([x[1:] for x in tier.spans if x.label] for tier in tiers)
        found += [np.subtract(first, second)] if len(first) == len(second) else []
    return abs(np.concatenate(found))


def _run(corpus: Path, folder: Path) -> None:
    entries = ht.Lexicon.read(corpus / "lexicon.dict").pronunciations
    lines = (f"{word}\t{' '.join(x)}\n" for word, own in entries.items() for x in own)
    (folder / "words.dict").write_text("".join(lines), encoding="utf-8")
    tasks = {
        "train": (
            _lay_out(corpus / "train.csv", folder / "train", 30),
            "experiment=alignment data=folder data.root=train data.lexicon=words.dict",
            "train words.dict model.zip --output_directory mfa_train",
        ),
        "align": (
            _lay_out(corpus / "test.csv", folder / "test", np.inf),
            "checkpoint=our_train/model.safetensors input=test",
            "test words.dict model.zip mfa_align",
        ),
    }
    release = subprocess.check_output(["mfa", "version"], text=True).strip()
    n_cores = len(os.sched_getaffinity(0))
    for name, (minutes, ours, theirs) in tasks.items():
        ours += f" cache=cache_{name} hydra.run.dir=our_{name}"
        own = _seconds([sys.executable, "-m", "hmmtorch", name, *ours.split()], folder)
        peer = _seconds(["mfa", name, *theirs.split(), "--clean", f"-j{n_cores}"], folder)
        title = "Training an aligner on" if name == "train" else "Aligning"
        record(f"{title} {minutes:.0f} minutes", {"hmmtorch": own, f"MFA {release}": peer})
    near = _differences(folder / "our_align/by_recording", folder / "mfa_align") <= 0.02
    print(f"The two agree within 20 ms on {near.mean():.0%} of {near.size} word boundaries.")


def aligner_speed(corpus: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _run(corpus, Path(scratch))
