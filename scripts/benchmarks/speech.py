"""Training and scoring on LibriSpeech, beside pocketsphinx with its own models.

Each command runs once, as a process with an empty feature cache, so its time includes starting up.
"""

import json
import os
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

from harness import command_cost, record

from hmmtorch.data import Utterance, read_audio, read_manifest
from hmmtorch.data.formats.audio import duration_of

_STRIDE = 5  # pocketsphinx decodes every fifth recording, and its time is scaled up.


def _pocketsphinx(utterances: list[Utterance]) -> None:
    from pocketsphinx import Decoder

    decoder = Decoder(loglevel="FATAL")
    for utterance in utterances:
        samples = read_audio(utterance.source)[0]
        decoder.start_utt()
        decoder.process_raw((samples.clip(-1, 1) * 32767).astype("int16").tobytes(), full_utt=True)
        decoder.end_utt()


def _pocketsphinx_seconds(utterances: list[Utterance]) -> float:
    some, n_cores, start = utterances[::_STRIDE], len(os.sched_getaffinity(0)), perf_counter()
    with ProcessPoolExecutor(n_cores, get_context("fork")) as pool:
        list(pool.map(_pocketsphinx, [some[i::n_cores] for i in range(n_cores)]))
    return (perf_counter() - start) * _minutes(utterances) / _minutes(some)


def _minutes(utterances: list[Utterance]) -> float:
    return sum(duration_of(utterance.source) for utterance in utterances) / 60


def speech(folder: Path, device: str) -> None:
    train, test = (read_manifest(folder / f"{part}.csv") for part in ("train", "test"))
    hours, files = f"{_minutes(train) / 60:.0f} hours", ("train.csv", "lexicon.dict", "lm.arpa.gz")
    keys = "train", "lexicon", "language_model"
    data = ["data=manifest", "data.split=given"]
    data += [f"data.{key}={folder / name}" for key, name in zip(keys, files, strict=True)]
    with tempfile.TemporaryDirectory() as name:
        scratch, device = Path(name), f"device={device}"
        seconds, _ = command_cost(
            scratch / "ml", "train", "experiment=large_vocabulary", *data, device
        )
        record(f"Training large-vocabulary Gaussians on {hours}", {"hmmtorch": seconds})

        model = scratch / "ml/run/model.safetensors"
        given = f"checkpoint={model}", f"input={folder / 'test.csv'}", device
        times = {"hmmtorch": command_cost(scratch / "score", "score", *given)[0]}
        times["pocketsphinx"] = _pocketsphinx_seconds(test)
        record(f"Recognising {_minutes(test):.0f} minutes with them", times)
        rate = json.loads((scratch / "score/run/metrics.json").read_text())["error_rate"]
        print(f"  Our word error is {rate:.2%}.")

        given = "experiment=hybrid", f"init={model}", "train.hybrid.epochs=2"
        command_cost(scratch / "mmi", "train", *given, *data, device)
        log = (scratch / "mmi/run/train.log").read_text(encoding="utf-8")
        first, second = map(
            datetime.fromisoformat, re.findall(r"(?m)^\[(.+?)\].* of 2\. Loss", log)
        )
        epoch = {"hmmtorch": (second - first).total_seconds()}
        record(f"One MMI epoch of the hybrid system's network, on {hours}", epoch)
