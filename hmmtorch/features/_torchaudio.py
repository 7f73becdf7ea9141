"""Importing torchaudio only when it is needed, with a clear message when it does not load."""

from types import ModuleType

import torch

from hmmtorch.errors import InputError


def torchaudio() -> ModuleType:
    try:
        import torchaudio
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"torchaudio does not load beside torch {torch.__version__} ({error}). The two must "
            "come from one build: run `pip install --force-reinstall torch torchaudio`, with "
            "the same --index-url for both if you use one."
        ) from error
    return torchaudio
