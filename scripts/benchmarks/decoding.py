"""How long a checkpoint takes to transcribe some recordings."""

import argparse
import resource
from pathlib import Path

import torch
from harness import Contestant, race

import hmmtorch as ht
from hmmtorch.data import find_recordings, read_audio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("input", help="as for `hmmtorch score`")
    parser.add_argument("--last", type=int, default=0, help="take only the last so many recordings")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    model, utterances = ht.load(arguments.checkpoint), find_recordings(arguments.input)
    audio = [read_audio(utterance.source) for utterance in utterances[-arguments.last :]]
    seconds = sum(len(samples) / rate for samples, rate in audio)

    def transcribe(method: str) -> None:
        getattr(model, method)(model.front_end.extract(*zip(*audio, strict=True)))

    runs = [Contestant("words, from samples", lambda: transcribe("predict"))]
    if isinstance(model, ht.Transcriber):
        runs.append(Contestant("with confidences", lambda: transcribe("decide")))
    race(f"{seconds:.0f} s of audio, {torch.get_num_threads()} threads", runs, arguments.repeats)
    print(f"  peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
