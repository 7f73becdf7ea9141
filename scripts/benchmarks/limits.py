"""Peak memory of `hmmtorch score` on an hour of audio, and on 100,000 files. All are synthetic."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from harness import command_cost

_RATE = 16_000


def _measure(title: str, checkpoint: Path, source: Path, scratch: Path) -> None:
    seconds, gigabytes = command_cost(
        scratch, "score", f"checkpoint={checkpoint}", f"input={source}"
    )
    print(f"{title:<24}{checkpoint!s:<50}{seconds:6.0f} s{gigabytes:6.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", type=Path, help="the first scores the files too")
    parser.add_argument("--files", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--seconds", type=int, default=3600, help="of the long recording")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        with soundfile.SoundFile(scratch / "hour.wav", "w", _RATE, 1) as file:
            for _ in range(arguments.seconds):
                file.write(rng.normal(0, 0.1, _RATE) * np.hanning(_RATE))
        for checkpoint in arguments.checkpoints:
            _measure(f"{arguments.seconds} s of audio", checkpoint, scratch / "hour.wav", scratch)
        for count in arguments.files:
            (folder := scratch / str(count)).mkdir()
            for number in range(count):
                soundfile.write(folder / f"{number}.wav", rng.normal(0, 0.1, 2400), 8000)
            _measure(f"{count:,} files of 0.3 s", arguments.checkpoints[0], folder, scratch)


if __name__ == "__main__":
    main()
