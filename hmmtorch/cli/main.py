"""``hmmtorch COMMAND``: dispatch the command, and report a user error without a traceback."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from hmmtorch import __version__
from hmmtorch.errors import nearest

_OBJECTS_PER_COLLECTION = 200_000
_COMMANDS = {
    "train": "Train a recogniser from recordings, test it and save it.",
    "score": "Recognise recordings with a saved model.",
    "align": "Write the time alignment of words, phones and states.",
    "compare": "Train by maximum likelihood and by MMI, and test the difference.",
    "report": "Summarise a sweep as a table and an HTML report.",
    "reproduce": "Re-run a classic paper's comparisons on a corpus.",
    "doctor": "Show the versions, the device and its back end, and check the kernels.",
}

_USAGE = """\
usage: hmmtorch COMMAND [KEY=VALUE ...]

{commands}

Examples:
  hmmtorch compare
  hmmtorch train data=folder data.root=recordings train=mmi
  hmmtorch train -m model.n_states=5,10 train=ml,mmi hydra.sweep.dir=sweep
  hmmtorch report input=sweep
  hmmtorch score checkpoint=RUN/model.safetensors input=test.csv

`hmmtorch COMMAND --help` lists a command's settings.\
"""


def main(arguments: Sequence[str] | None = None) -> None:
    command, *overrides = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label must not crash an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    if command in ("-h", "--help", "help"):
        lines = (f"  {name:<11}{summary}" for name, summary in _COMMANDS.items())
        print(_USAGE.format(commands="\n".join(lines)))
    elif command == "--version":
        print(f"hmmtorch {__version__}")
    elif command not in _COMMANDS:
        hint = nearest(command, _COMMANDS) or f" Use one of {', '.join(_COMMANDS)}."
        sys.exit(f"error: there is no command {command!r}.{hint}")
    else:
        _run(command, overrides)


def _run(command: str, overrides: list[str]) -> None:
    # By default OpenMP's idle threads spin for milliseconds, which is very slow on a busy machine.
    # OpenMP reads the variable when torch is imported.
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    from hmmtorch.cli.launch import launch
    from hmmtorch.cli.mistakes import explain

    # A lexicon and its graphs are millions of small objects, which each collection would visit.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    traceback_wanted = os.environ.get("HYDRA_FULL_ERROR") == "1"
    try:
        launch(command, overrides)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        message = explain(error, command, overrides)
        if message is None or traceback_wanted:
            raise
        sys.exit(f"error: {message}")
