"""Validate the settings of a run, or of a whole sweep, before any work starts."""

import contextlib
import functools
import json
import random
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from hmmtorch.atomic import write_json
from hmmtorch.cli.launchers import prepare_plugins
from hmmtorch.cli.mistakes import PropagatedError, explain
from hmmtorch.cli.sweeps import choices_of, is_optimizing, key_of, planned_jobs
from hmmtorch.errors import InputError, check_count

TRAINING = "train", "compare"
_N_TRIES = 24  # Random combinations of the other overrides to try with each value.
_NO_MODEL = """ To get a checkpoint, train on your own recordings, which also aligns them:
  hmmtorch train experiment=alignment data=folder data.root=RECORDINGS data.lexicon=LEXICON
or make an English model from a download:
  hmmtorch train experiment=large_vocabulary data=mini_librispeech data.download=true"""


def check_job(command: str, config: DictConfig, name: str, overrides: Sequence[str]) -> None:
    """Raise if ``config``, composed from ``name`` and ``overrides``, is invalid. Reads no data."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        advice = _NO_MODEL if command == "align" and "checkpoint" in missing else ""
        additions = " and ".join(f"{key}=..." for key in missing)
        raise InputError(f"Add {additions} to the command.{advice}")
    check_count("seed", config.seed, minimum=0)
    if config.threads is not None:
        check_count("threads", config.threads)
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.commands.compare import scores_checkpoints, system_configs
    from hmmtorch.cli.experiment import check_experiment
    from hmmtorch.cli.plugins import import_plugins
    from hmmtorch.data.noise import check_noise

    import_plugins(config.plugins)
    if command in ("score", "compare"):
        check_noise(config.noise, config.snr)
    if command == "compare" and scores_checkpoints(config, overrides):
        return
    systems = system_configs(config, name, overrides) if command == "compare" else [config]
    for system in systems if command in TRAINING else ():
        check_experiment(system)


def _bad_values(
    command: str, name: str, choices: list[list[str]]
) -> Iterator[tuple[list[str], str, str]]:
    """Yield ``(values, value, reason)`` for each override that fails in every job tried."""
    rng, valid = random.Random(0), set[str]()

    @functools.cache
    def failure(job: tuple[str, ...]) -> str | None:
        try:
            config = compose(name, list(job))
        except HydraException as error:  # Hydra starts no job unless it can compose them all.
            raise InputError(f"no job was started: {explain(error, command, job)}") from error
        try:
            check_job(command, config, name, job)
        except Exception as error:
            return explain(error, command, job)  # None for a bug, which the job itself reports.
        return None

    for values in sorted(choices, key=len):
        for value in (x for x in values if x not in valid):
            for _ in range(_N_TRIES):
                job = tuple(value if x is values else rng.choice(x) for x in choices)
                if not (reason := failure(job)):
                    valid.update(job)
                    break
            else:
                yield values, value, str(reason)


def check_values(command: str, name: str, choices: list[list[str]], *, strict: bool) -> None:
    """Raise if every job would fail or, if ``strict``, if any would. Otherwise only warn."""
    bad = {}
    for values, value, reason in _bad_values(command, name, choices):
        bad[value] = reason
        if strict or all(x in bad for x in values):
            raise InputError(f"no job was started: {reason}")
    for value, reason in bad.items():
        print(f"warning: the jobs with {value} will fail: {reason}", file=sys.stderr)


def _claim_sweep_dir(folder: Path, sweep: list[str]) -> None:
    """Refuse to overwrite a different sweep's numbered job folders. The same sweep may resume."""
    is_taken = False
    with contextlib.suppress(OSError, ValueError):
        earlier = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        results = (folder.glob(f"*/{name}") for name in ("metrics.json", "model.safetensors"))
        is_taken = sorted(earlier) != sorted(sweep) and any(map(any, results))
    if is_taken:
        raise InputError(
            f"{folder} holds another sweep, whose results would be overwritten. Use "
            f"hydra.sweep.dir={folder / 'more'}, and `report` will summarise both."
        )
    write_json(sweep, folder / "sweep.json")


class Preflight(Callback):
    """Checks a sweep before any of its jobs has been started or queued."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra, command = config.hydra, sys.argv[0].rpartition(" ")[2]  # As `launch` sets it.
        listed = (f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items())
        arguments, optimizing = [*listed, *hydra.overrides.task], is_optimizing(hydra)
        try:
            if optimizing and command not in TRAINING:
                raise InputError(
                    f"An optimising sweeper needs the command train or compare, not {command}."
                )
            if optimizing and config.data.validation is False:
                raise InputError(
                    "data.validation=false is not allowed with an optimising sweeper, which may "
                    "not choose on the test set. Unset data.validation."
                )
            if hydra.launcher.get("n_jobs") == 0:
                raise InputError(
                    "hydra.launcher.n_jobs must be at least 1, or -1 for all cores, not 0."
                )
            # An optimiser stops at its first failed trial.
            choices = choices_of(arguments, closed=optimizing)
            check_values(command, kwargs["config_name"], choices, strict=optimizing)
            _claim_sweep_dir(folder := Path(str(hydra.sweep.dir)), [command, *arguments])
        except InputError as error:
            raise PropagatedError(error) from None
        swept = [x.partition("=")[2] for values in choices for x in values if key_of(x) == "device"]
        prepare_plugins(hydra, swept or [str(config.device)])
        if not optimizing:  # For the report, which lists the jobs that never started.
            jobs = dict(enumerate(planned_jobs(arguments)))
            write_json({"command": command, "jobs": jobs}, folder / "planned_jobs.json")
