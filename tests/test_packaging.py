import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("hmmtorch", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    shipped = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        assert {name.replace("hmmtorch/conf/", "conf/") for name in wheel.namelist()} >= shipped

    arguments = "compare experiment=small data.train_speakers=3 data.test_speakers=1 data.takes=1"
    run = "from hmmtorch.cli import main; print(main.__file__); main.main()"
    environment = os.environ | {"PYTHONPATH": str(site), "HMMTORCH_BACKEND": "reference"}
    output = subprocess.check_output(
        [sys.executable, "-c", run, *arguments.split()], cwd=tmp_path, env=environment, text=True
    )
    assert output.startswith(str(site))
    assert len(list(tmp_path.glob("outputs/*/*/report.html"))) == 1
