"""`hmmtorch score` from an empty feature cache, and pocketsphinx with its own models.

Each runs once, as a process, so the times include starting up and reading the models.
"""

import argparse
import json
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter

from harness import command_cost
from pocketsphinx import Decoder

from hmmtorch import EditRules
from hmmtorch.data import Utterance, read_audio, read_manifest
from hmmtorch.data.formats.audio import duration_of


def _pocketsphinx(utterances: list[Utterance]) -> int:
    decoder, errors = Decoder(loglevel="FATAL"), 0
    for utterance in utterances:
        samples, rate = read_audio(utterance.source)
        if rate != decoder.config["samprate"]:
            sys.exit(f"pocketsphinx's model cannot take {utterance.source}, at {rate} Hz.")
        decoder.start_utt()
        decoder.process_raw((samples.clip(-1, 1) * 32767).astype("int16").tobytes(), full_utt=True)
        decoder.end_utt()
        said = decoder.hyp().hypstr if decoder.hyp() else ""
        errors += EditRules().edits((utterance.label or "").lower(), said).errors
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("manifest", type=Path, help="English at 16 kHz, with transcripts")
    arguments = parser.parse_args()
    utterances, n_cores = read_manifest(arguments.manifest), len(os.sched_getaffinity(0))
    duration = sum(duration_of(utterance.source) for utterance in utterances)
    print(f"{duration:.0f} s of audio, {n_cores} cores")

    def show(title: str, seconds: float, rest: str) -> None:
        print(f"  {title:<16}{seconds:6.0f} s{duration / seconds:7.1f} x real time  {rest}")

    with tempfile.TemporaryDirectory() as scratch:
        cost = command_cost("score", arguments.checkpoint, arguments.manifest, Path(scratch))
        rate = json.loads(Path(scratch, "run/metrics.json").read_text())["error_rate"]
    show("hmmtorch score", cost[0], f"{cost[1]:.2f} GB  {rate:.2%} word error")
    start = perf_counter()
    with ProcessPoolExecutor(n_cores) as pool:
        total = sum(pool.map(_pocketsphinx, [utterances[i::n_cores] for i in range(n_cores)]))
    n_words = sum(len((utterance.label or "").split()) for utterance in utterances)
    show("pocketsphinx", perf_counter() - start, f"{'':9}{total / n_words:.2%} word error")


if __name__ == "__main__":
    main()
