"""The package versions that a result may depend on."""

import platform
from importlib import metadata

from hmmtorch import __version__

_PACKAGES = "torch", "torchaudio", "triton", "numba", "numpy", "scipy", "soundfile", "hydra-core"


def _installed_version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def versions() -> dict[str, str]:
    core = {"hmmtorch": __version__, "python": platform.python_version()}
    return core | {package: _installed_version(package) for package in _PACKAGES}
