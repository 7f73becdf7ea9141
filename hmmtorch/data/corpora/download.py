"""Downloading a public corpus, which is unpacked and checked before it is moved into place."""

import contextlib
import logging
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import IO

from filelock import FileLock

from hmmtorch.atomic import naming
from hmmtorch.errors import InputError
from hmmtorch.progress import shows_bars

log = logging.getLogger(__name__)

_ARCHIVES = ".zip", ".tar.gz"
_FAILURES = EOFError, OSError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if archive.suffix == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            yield from ((x.filename, zipped.open(x)) for x in zipped.infolist() if not x.is_dir())
        return
    with tarfile.open(archive) as tar:
        for member in (x for x in tar if not x.isdir()):
            if not (content := member.isfile() and tar.extractfile(member)):
                raise ValueError(f"{member.name} in the archive is not a plain file")
            yield member.name, content


def _unpack(archive: Path, folder: Path) -> None:
    """Write what the archive's top folder holds into ``folder``, as plain files only."""
    for name, content in _members(archive):
        path = PureWindowsPath(name)  # It knows both kinds of slash, and drives.
        if path.anchor or ".." in path.parts or ":" in name:
            raise ValueError(f"{name} in the archive lies outside its folder")
        target = folder.joinpath(*path.parts[1:] or path.parts)
        target.parent.mkdir(parents=True, exist_ok=True)
        with naming(target), target.open("wb") as file:
            shutil.copyfileobj(content, file)


def _retrieve(url: str, known_hash: str | None, folder: Path) -> None:
    import pooch

    log.info("Downloading %s", url)
    pooch.get_logger().setLevel(logging.WARNING)
    get = pooch.HTTPDownloader(progressbar=shows_bars(), chunk_size=1 << 16, timeout=60)
    try:
        with naming(file := folder / url.rpartition("/")[2]):
            pooch.retrieve(url, known_hash, file.name, folder, downloader=get)
        if file.name.endswith(_ARCHIVES):
            _unpack(file, folder)
            file.unlink()
    except _FAILURES as error:
        advice = "Try again, or fetch it yourself and set data.root."
        reason = str(error).rstrip(".")
        raise InputError(f"Could not download {url}: {reason}. {advice}") from error


def fetch(
    url: str,
    known_hash: str | None,
    root: Path,
    names: Sequence[str],
    is_intact: Callable[[Path], bool] | None = None,
) -> None:
    """Add the files or folders ``names`` to ``root``, each atomically. Nothing is overwritten.

    Args:
        known_hash: The file's hash, such as ``"md5:..."``, or None if its bytes are not stable.
        is_intact: Checks the contents, given the folder in which they were unpacked.
    """
    is_new = not root.exists()
    root.mkdir(parents=True, exist_ok=True)
    for stale in root.glob(".download-*/"):  # A process that is killed cannot remove its own.
        with contextlib.suppress(OSError), FileLock(stale / ".lock", timeout=0):
            shutil.rmtree(stale)
    try:
        temporary = tempfile.TemporaryDirectory(prefix=".download-", dir=root)
        with temporary as scratch, FileLock(Path(scratch, ".lock")):
            _retrieve(url, known_hash, Path(scratch))
            complete = all(Path(scratch, name).exists() for name in names)
            if not complete or (is_intact and not is_intact(Path(scratch))):
                raise InputError(f"The download from {url} fails its checksum. Nothing was kept.")
            for name in names:
                try:
                    if not (root / name).is_file():
                        Path(scratch, name).rename(root / name)
                except OSError:
                    if not (root / name).exists():  # Otherwise another job of a sweep was first.
                        raise
    finally:
        if is_new:
            with contextlib.suppress(OSError):
                root.rmdir()
