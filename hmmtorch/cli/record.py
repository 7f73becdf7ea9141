"""run.json: a run's command, configuration, package versions and outcome."""

import contextlib
import glob
import hashlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.atomic import write_json
from hmmtorch.cli.arguments import INPUT_KEYS
from hmmtorch.cli.mistakes import PropagatedError, explain
from hmmtorch.cli.sweeps import is_alone
from hmmtorch.versions import versions

_OUTPUT_SUFFIXES = ".safetensors", ".csv", ".json"


def _finished(path: Path) -> dict[str, Any]:
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["command"] and record["status"] == "finished":
            return record
    return {}


def is_guest(command: str, folder: Path) -> bool:
    """Return True if ``folder`` holds another command's run, whose records must be kept."""
    owner = _finished(folder / "run.json").get("command", command)
    replaces = command in ("train", "compare") or (command, owner) == ("score", "compare")
    return owner != command and not replaces


@contextlib.contextmanager
def unchanged_if_refused(command: str, folder: Path) -> Iterator[None]:
    """Restore an earlier run's records if the new run fails before it writes any other file."""
    if not _finished(folder / "run.json"):
        yield
        return
    own = folder / (f".hydra-{command}" if is_guest(command, folder) else ".hydra")
    names = "run.json", f"{command}.json", f"{command}.log", "unknown_words.csv"
    files = [folder / x for x in names]
    files += [own / f"{x}.yaml" for x in ("config", "hydra", "overrides")]

    def others() -> dict[Path, int]:
        return {x: x.lstat().st_mtime_ns for x in folder.iterdir() if x not in (own, *files)}

    saved, before = {x: x.read_bytes() for x in files if x.is_file()}, others()
    try:
        yield
    except PropagatedError:
        for file in files if others() == before else ():
            if file in saved:
                file.write_bytes(saved[file])
            else:
                file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # The folder is not empty.
            own.rmdir()
        raise


def _named_files(config: DictConfig) -> Iterator[Path]:
    """The input files that the settings name directly, by their folder or by a glob."""
    for key in INPUT_KEYS:
        value = OmegaConf.select(config, key, throw_on_resolution_failure=False)
        for name in filter(None, value if isinstance(value, ListConfig) else [value]):
            with contextlib.suppress(OSError, RuntimeError, ValueError):
                path = Path(str(name)).expanduser().absolute()
                found = [path] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
                matches = map(Path, found)
                yield from sorted(y for x in matches for y in (x, *x.rglob("*")) if y.is_file())


def _digest_of_inputs(config: DictConfig, sweep: Path) -> str:
    """Hash the input files' names and contents. For a recording, only its size is hashed."""
    from hmmtorch.data.formats.files import is_recording

    digest = hashlib.sha256()
    for path in (x for x in _named_files(config) if sweep not in x.parents):
        with contextlib.suppress(OSError), path.open("rb") as file:
            size = b"%d" % path.stat().st_size
            own = size if is_recording(path) else hashlib.file_digest(file, "sha256").digest()
            digest.update(os.fsencode(path.name) + own)
    return digest.hexdigest()[:32]


def _resolved(config: DictConfig) -> dict[str, Any]:
    try:
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    except OmegaConfBaseException:
        return cast(dict[str, Any], OmegaConf.to_container(config))


class Record:
    """Writes run.json when the work begins, and again when it ends.

    A run that fails validation leaves an earlier run's record intact, along with its results.

    Attributes:
        result: What the job returns to a sweeper.
    """

    def __init__(self, command: str, config: DictConfig, folder: Path) -> None:
        name = f"{command}.json" if is_guest(command, folder) else "run.json"
        self._command, self._config, self._path = command, _resolved(config), folder / name
        self._start, self._threads, hydra = time.monotonic(), 0, HydraConfig.get()
        self.result: float | None = None
        self._inputs = None
        if hydra.mode == RunMode.MULTIRUN and is_alone():  # The other ranks could not skip a job.
            self._inputs = _digest_of_inputs(config, Path(str(hydra.sweep.dir)).absolute())

    def is_repeated(self) -> bool:
        """Return True if this sweep job already finished with the same settings and input files.
        ``result`` is then the earlier job's."""
        earlier, now = _finished(self._path), json.loads(json.dumps(self._record(), default=str))
        same = all(earlier.get(x) == now.get(x) for x in ("command", "config", "inputs"))
        if not self._inputs or not same:
            return False
        self.result = earlier.get("validation_error")
        outputs = (self._path.parent / name for name in earlier.get("outputs", []))
        return self._command != "report" and all(x.exists() for x in outputs)

    def __enter__(self) -> Self:
        return self

    def begin(self) -> None:
        import torch

        self._threads = torch.get_num_threads()
        write_json(self._record(status="running"), self._path)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        outcome: dict[str, Any] = {"seconds": round(time.monotonic() - self._start, 1)}
        if error is None:
            if self._inputs:
                found = (x.relative_to(self._path.parent) for x in self._path.parent.rglob("*.*"))
                outputs = sorted(str(x) for x in found if x.suffix in _OUTPUT_SUFFIXES)
                outcome |= {"validation_error": self.result, "outputs": outputs}
            write_json(self._record(status="finished", **outcome), self._path)
        elif self._threads or not self._path.exists():
            stopped = isinstance(error, KeyboardInterrupt | SystemExit)  # As when it is requeued.
            why = "It was stopped." if stopped else explain(error, self._command) or repr(error)
            with contextlib.suppress(OSError):  # The first error is the one to report.
                write_json(self._record(status="failed", failure=why, **outcome), self._path)

    def _record(self, **outcome: Any) -> dict[str, Any]:
        return {
            "command": self._command,
            "overrides": list(HydraConfig.get().overrides.task),
            **outcome,
            "seed": self._config.get("seed"),
            "threads": self._threads or None,
            "versions": versions(),
            **({"inputs": self._inputs} if self._inputs else {}),
            "config": self._config,
        }
