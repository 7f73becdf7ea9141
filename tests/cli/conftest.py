import csv
import json
import logging

import pytest

from hmmtorch.cli.main import main


class Run:
    """A finished command's folder."""

    def __init__(self, folder):
        self.folder = folder

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text())

    def predictions(self, system=""):
        with (self.folder / system / "predictions.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))


@pytest.fixture(scope="session")
def hmmtorch(tmp_path_factory):
    def run(*arguments, folder=None):
        folder = folder or tmp_path_factory.mktemp("run")
        key = "hydra.sweep.dir" if "-m" in arguments else "hydra.run.dir"
        handlers = logging.root.handlers[:]
        try:
            main([*map(str, arguments), f"{key}={folder}"])
        finally:
            logging.root.handlers = handlers
        return Run(folder)

    return run
