"""run.json: a run's command, configuration, package versions and outcome."""

import contextlib
import json
import time
from pathlib import Path
from typing import Any, Self, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.atomic import write_json
from hmmtorch.cli.mistakes import explain
from hmmtorch.versions import versions


def _path(command: str, folder: Path) -> Path:
    """The record's path. COMMAND.json preserves another command's finished run.json, as when
    ``align`` writes into a training run's folder."""
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        if record["command"] != command and record["status"] == "finished":
            training = command in ("train", "compare")
            return folder / ("run.json" if training else f"{command}.json")
    return folder / "run.json"


class Record:
    """Writes run.json when the work begins, and again when it ends.

    A run that fails validation leaves an earlier run's record intact, along with its results.
    """

    def __init__(self, command: str, config: DictConfig, folder: Path) -> None:
        self._command, self._config, self._path = command, config, _path(command, folder)
        self._start, self._threads = time.monotonic(), 0

    def __enter__(self) -> Self:
        return self

    def begin(self) -> None:
        import torch

        self._threads = torch.get_num_threads()
        self._write({"status": "running"})

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        seconds = {"seconds": round(time.monotonic() - self._start, 1)}
        if error is None:
            self._write({"status": "finished"} | seconds)
        elif self._threads or not self._path.exists():
            message = explain(error, self._command) or repr(error)
            with contextlib.suppress(OSError):  # The first error is the one to report.
                self._write({"status": "failed", "failure": message} | seconds)

    def _write(self, outcome: dict[str, Any]) -> None:
        try:
            config = cast(dict[str, Any], OmegaConf.to_container(self._config, resolve=True))
        except OmegaConfBaseException:
            config = cast(dict[str, Any], OmegaConf.to_container(self._config))
        record = {
            "command": self._command,
            "overrides": list(HydraConfig.get().overrides.task),
            **outcome,
            "seed": config.get("seed"),
            "threads": self._threads or None,
            "versions": versions(),
            "config": config,
        }
        write_json(record, self._path)
