"""Turning a user's mistake into one message that names the fix."""

import re
from collections.abc import Sequence

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.cli.options import keys_of
from hmmtorch.errors import InputError, missing_extra, nearest

_SENTENCE_KEYS = "lm_order", "lm_weight", "context", "silence_prob", "insertion_penalty"
# What brings in a setting or a section that the default configuration lacks.
_NEEDS = {
    "data.root": "data=folder, or another option that has it",
    "data.train": "data=manifest or data=kaldi",
    "data.test": "data=manifest, or another option that has it",
    "data.download": "data=fsdd",
    **{f"model.{key}": "experiment=continuous" for key in _SENTENCE_KEYS},
    "train.discriminative": "train=mmi, or another option that has it",
    "durations": "a durations= option that has it",
    "rejection": "a rejection= option that has it",
}
_PLUGINS = {
    "launcher/joblib": "joblib",
    "launcher/submitit": "submitit",
    "sweeper/optuna": "optuna",
}


class PastHydra(BaseException):
    """Carries an error past Hydra, which adds a line to a job's and swallows a callback's."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _nearest_key(key: str, valid: Sequence[str]) -> str:
    """A name that is like the last part, within the right section; or that part in another."""
    parent, _, leaf = key.rpartition(".")
    leaves = {x.rpartition(".")[2]: x for x in valid if x.rpartition(".")[0] == parent}
    if elsewhere := [x for x in valid if x.rpartition(".")[2] == leaf]:
        return nearest(key, elsewhere) or f" Did you mean {elsewhere[0]}?"
    if hint := nearest(leaf, leaves):
        return hint.replace("mean ", f"mean {parent}." if parent else "mean ", 1)
    return nearest(key, valid)


def _unknown_key(key: str, command: str, overrides: Sequence[str]) -> str:
    valid = keys_of(command, overrides)
    for name, option in _NEEDS.items():
        section = key.startswith(f"{name}.") and not any(x.startswith(f"{name}.") for x in valid)
        if (key == name or section) and command in ("train", "compare", "reproduce"):
            return f"there is no setting {key} without {option}."
    if key in valid:
        return f"there is no setting {key} in one of the chosen options."
    if key.startswith(("hydra.launcher.", "hydra.sweeper.")):
        return f"there is no setting {key}. Add `--cfg hydra` to the command to list Hydra's."
    hint = _nearest_key(key, valid)
    return f"there is no setting {key}.{hint} `hmmtorch {command} --help` lists them."


def _unknown_option(group: str, option: str, text: str) -> str:
    path = f"{group}/{option}"
    extra = next((y for x, y in _PLUGINS.items() if path.startswith(f"hydra/{x}")), None)
    if extra and not re.search(rf"^\s+{extra}", text, re.MULTILINE):
        return f"{group}={option} is not installed. {missing_extra(extra)}"
    options = text.partition("Available options in")[2].split()[1:]
    listed = f" The options are {', '.join(options)}." if options else ""
    return f"there is no {group}={option}.{nearest(option, options)}{listed}"


def explain(error: BaseException, command: str, overrides: Sequence[str] = ()) -> str | None:
    """The message for a user's mistake, or None if this is a fault in hmmtorch."""
    if target := re.match(r"Error locating target '(.+?)'", str(error)):
        return f"{target[1]} is not defined. Name the file that defines it, as plugins=FILE.py."
    if isinstance(error, InstantiationException) and error.__cause__:
        return explain(error.__cause__, command) or str(error)
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return str(error) if isinstance(error, InputError | OSError) else None
    text = str(error).split("Config search path")[0].strip()
    if unknown := re.match(r"Could not override '(.+?)'\.\s+(To append|No match)", text):
        return _unknown_key(unknown[1], command, overrides)
    if unknown := re.search(r"Could not find '(.+)/(.+?)'", text):
        return _unknown_option(unknown[1], unknown[2], text)
    if "missing EQUAL" in text and (word := getattr(error, "override", None)):
        key = "input" if command in ("report", "score", "align") else "KEY"
        return f"{word} is not a setting. Write it as {key}={word}."
    return text or str(error.__cause__)
