"""``hmmtorch doctor``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.errors import InputError


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.workflows import doctor

    facts, problems = doctor(config.device)
    for name, value in facts.items():
        print(f"{name:<16}{value}")
    if problems:
        raise InputError("\n".join(problems))
    print("All checks passed.")
