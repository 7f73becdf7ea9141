"""Turn a user error into one message that says how to fix it."""

import re
from collections.abc import Sequence

from hydra.errors import HydraException, InstantiationException
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.cli.options import keys_of
from hmmtorch.errors import InputError, missing_extra, nearest

_SENTENCE_KEYS = "lm_order", "lm_weight", "context", "silence_prob", "insertion_penalty"
# For each setting or section that the default configuration lacks, the option that adds it.
_REQUIRED_OPTION = {
    "data.root": "data=folder, or another option that has it",
    "data.train": "data=manifest or data=kaldi",
    "data.test": "data=manifest, or another option that has it",
    "data.download": "data=fsdd, data=an4 or data=mini_librispeech",
    **{f"model.{key}": "experiment=continuous" for key in _SENTENCE_KEYS},
    "train.discriminative": "train=mmi, or another option that has it",
    "durations": "a durations= option that has it",
    "rejection": "a rejection= option that has it",
}
_EXTRA_OF_HYDRA_PLUGIN = {
    "launcher/joblib": "joblib",
    "launcher/submitit": "submitit",
    "sweeper/optuna": "optuna",
}


class PropagatedError(BaseException):
    """Carries an error through Hydra, which prints extra text for a job's exception and swallows
    a callback's."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def _nearest_key(key: str, valid: Sequence[str]) -> str:
    """Suggest the same key in another section, or else a similar key, preferably in this one."""
    parent, _, leaf = key.rpartition(".")
    leaves = {x.rpartition(".")[2]: x for x in valid if x.rpartition(".")[0] == parent}
    if elsewhere := [x for x in valid if x.rpartition(".")[2] == leaf]:
        return nearest(key, elsewhere) or f" Did you mean {elsewhere[0]}?"
    if hint := nearest(leaf, leaves):
        return hint.replace("mean ", f"mean {parent}." if parent else "mean ", 1)
    return nearest(key, valid)


def _unknown_key(key: str, command: str, overrides: Sequence[str]) -> str:
    valid = keys_of(command, overrides)
    for name, option in _REQUIRED_OPTION.items():
        section = key.startswith(f"{name}.") and not any(x.startswith(f"{name}.") for x in valid)
        if (key == name or section) and command in ("train", "compare", "reproduce"):
            if name.startswith("model.") and "experiment=pretrained" in overrides:
                option = "experiment=pretrained_sentences"
            return f"there is no setting {key} without {option}."
    if key in valid:
        return f"there is no setting {key} in one of the chosen options."
    if key.startswith(("hydra.launcher.", "hydra.sweeper.")):
        return f"there is no setting {key}. Add `--cfg hydra` to the command to list Hydra's."
    hint = _nearest_key(key, valid)
    return f"there is no setting {key}.{hint} `hmmtorch {command} --help` lists them."


def _unknown_option(group: str, option: str, text: str) -> str:
    path, plugins = f"{group}/{option}", _EXTRA_OF_HYDRA_PLUGIN.items()
    extra = next((extra for name, extra in plugins if path.startswith(f"hydra/{name}")), None)
    if extra and not re.search(rf"^\s+{extra}", text, re.MULTILINE):
        return f"{group}={option} is not installed. {missing_extra(extra)}"
    options = text.partition("Available options in")[2].split()[1:]
    listed = f" The options are {', '.join(options)}." if options else ""
    return f"there is no {group}={option}.{nearest(option, options)}{listed}"


def explain(error: BaseException, command: str, overrides: Sequence[str] = ()) -> str | None:
    """The message for a user error, or None if ``error`` is a bug in hmmtorch."""
    if target := re.match(r"Error locating target '(.+?)'", str(error)):
        return f"{target[1]} is not defined. Name the file that defines it, as plugins=FILE.py."
    if isinstance(error, InstantiationException) and error.__cause__:
        return explain(error.__cause__, command) or str(error)
    if type(error).__name__ == "OutOfMemoryError":
        return f"the GPU's memory ran out. Use shorter recordings or device=cpu. {error}"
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
