"""``hmmtorch doctor``."""

from pathlib import Path

from omegaconf import DictConfig

from hmmtorch.atomic import write_atomically
from hmmtorch.cli.summary import show_file
from hmmtorch.errors import InputError


def run(config: DictConfig, output: Path) -> None:
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.workflows import doctor

    facts, problems = doctor(config.device, config.full)
    print(facts.get("table") or "\n".join(f"{name:<16}{value}" for name, value in facts.items()))
    if config.full:
        write_atomically(output / "doctor.md", facts["table"].encode())
        show_file("Table", output / "doctor.md")
    if problems:
        raise InputError("\n".join(problems))
    print("All checks passed.")
