"""Features of recordings, computed once and kept on disk.

An entry's name is a hash of the audio file's bytes and the front end's settings. Entries are
written atomically, so jobs can share the cache without locks, even on a network file system.
"""

import contextlib
import copy
import functools
import hashlib
import itertools
import json
import logging
import struct
import weakref
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.atomic import write_atomically
from hmmtorch.component import describe
from hmmtorch.data.augmentation import Perturbation
from hmmtorch.data.eviction import make_room, mark_used, size_limit
from hmmtorch.data.formats.arrays import decode_arrays, is_feature_file
from hmmtorch.data.formats.audio import AudioError, channel_of, cut, decode, file_of, read_bytes
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Excerpt
from hmmtorch.distributed import SINGLE_PROCESS, ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.progress import track

if TYPE_CHECKING:
    from hmmtorch.data.noise import Noise
    from hmmtorch.features import FrontEnd

log = logging.getLogger(__name__)

# Increment this when the same settings start to give different features.
_REVISION = 4
_HEADER = struct.Struct("<IIII")  # Checksum of the rest, sample rate, n_frames, n_features.
_MAX_READERS = 4
_SLOW_FORMATS = ".flac", ".mp3", ".ogg", ".opus", ".m4a", ".webm"
_RESIDENT_BYTES = 512 << 20
_LIVE_SETS: "weakref.WeakSet[FeatureSet]" = weakref.WeakSet()


class _Entry(NamedTuple):
    features: Tensor
    sample_rate: int

    def pack(self) -> bytes:
        body = _HEADER.pack(0, self.sample_rate, *self.features.shape)[4:]
        body += self.features.numpy().astype("<f4").tobytes()
        return struct.pack("<I", zlib.crc32(body)) + body

    @classmethod
    def read(cls, path: Path) -> "_Entry | None":
        """The entry in a file, or None if it is missing or damaged."""
        try:
            content = path.read_bytes()
            checksum, sample_rate, *shape = _HEADER.unpack_from(content)
        except (OSError, struct.error):
            return None
        if zlib.crc32(content[4:]) != checksum:
            return None
        mark_used(path)
        values = np.frombuffer(content, "<f4", offset=_HEADER.size).reshape(shape)
        return cls(torch.from_numpy(values.astype(np.float32)), sample_rate)


def _check_finite(frames: Any, source: Path | Excerpt) -> None:
    """Check precomputed features. Audio is checked when it is decoded."""
    for frame in np.flatnonzero(~np.isfinite(frames).all(1))[:1] if frames.ndim == 2 else ():
        row = frame + int(source.start if isinstance(source, Excerpt) else 0)
        raise AudioError(file_of(source), "unreadable", f"its frame {row} holds NaN or infinity.")


class _Item(NamedTuple):
    """One recording's features, or where to find them again."""

    audio: Path | Excerpt
    stored: Path
    length: int
    sample_rate: int
    resident: Tensor | None
    digest: str


class FeatureSet(Sequence[Tensor]):
    """A list of ``(T, D)`` feature tensors, as returned by ``FeatureCache.features``.

    Tensors that did not fit in memory are read from disk on demand.

    Args:
        cache: The cache that computed the features.
        items: The cache's record of each usable recording.
        failures: The error of each skipped recording, by its index in the requested paths.

    Attributes:
        lengths: The number of frames in each recording.
    """

    def __init__(
        self, cache: "FeatureCache", items: list[_Item], failures: dict[int, AudioError]
    ) -> None:
        self._cache, self._items, self.failures = cache, items, failures
        self.lengths = [item.length for item in items]
        self._perturbed: dict[Perturbation, FeatureSet] = {}
        _LIVE_SETS.add(self)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.subset(range(len(self))[index])
        item = self._items[index]
        if item.resident is not None:
            return item.resident
        entry = _Entry.read(item.stored)  # Another job may have evicted it.
        if entry is None:
            return self._cache.features([item.audio])[0]
        return self._cache.front_end.finish_cached(entry.features)

    def rows(self, index: int, first: int, stop: int) -> Tensor:
        """Internal: ``self[index][first:stop]``, reading only those frames from disk. The checksum
        is skipped, since it was checked when the set was made."""
        item, front_end = self._items[index], self._cache.front_end
        if item.resident is None:
            unreadable = OSError, ValueError, struct.error
            with contextlib.suppress(*unreadable), item.stored.open("rb") as file:
                width = _HEADER.unpack(file.read(_HEADER.size))[3]
                values = np.fromfile(file, "<f4", (stop - first) * width, offset=4 * first * width)
                frames = values.reshape(stop - first, width).astype(np.float32, copy=False)
                return front_end.finish_cached(torch.from_numpy(frames))
        return self[index][first:stop]

    def streamed_through(self, front_end: "FrontEnd", process_group: ProcessGroup) -> "FeatureSet":
        """Internal: the same recordings' features from ``front_end``, kept only in the cache."""
        cache = FeatureCache(front_end, self._cache._root, device=self._cache.device)
        cache._streams = True
        found = cache.features([item.audio for item in self._items], process_group=process_group)
        if not cache._writable and any(item.resident is None for item in found._items):
            raise InputError(
                f"The features do not fit in memory, and {cache.folder} cannot be written. Set "
                "cache= to a folder that has room."
            )
        return found

    def through(self, front_end: "FrontEnd") -> "FeatureSet":
        """Internal: the same recordings' features from another ``front_end``, with no warnings."""
        cache = FeatureCache(front_end, self._cache._root, device=self._cache.device)
        cache._warns = False
        return cache.features([item.audio for item in self._items])

    def waveform_of(self, index: int) -> tuple[Any, int]:
        """Internal: the audio samples of recording ``index``, and their sample rate."""
        (found,) = self._cache._load([self._items[index].audio], cached=False)
        if isinstance(found, AudioError):
            raise found
        return found[1]

    @property
    def digests(self) -> list[str]:
        """A content hash per recording, for finding duplicates."""
        return [item.digest for item in self._items]

    def subset(self, indices: Iterable[int]) -> "FeatureSet":
        """The recordings at ``indices``, in that order."""
        return FeatureSet(self._cache, [self._items[index] for index in indices], {})

    def perturbed(
        self,
        perturbation: Perturbation,
        process_group: ProcessGroup = SINGLE_PROCESS,
        team: ProcessGroup | None = None,
    ) -> "FeatureSet":
        """The features of the same recordings, after ``perturbation`` of their audio.

        ``process_group`` shares the work. ``team`` is that argument's former name.
        """
        if perturbation not in self._perturbed:
            cache = self._cache.perturbing(perturbation)
            paths = [item.audio for item in self._items]
            process_group = team or process_group
            self._perturbed[perturbation] = cache.features(paths, process_group=process_group)
        return self._perturbed[perturbation]


def _in_use() -> set[Path]:
    return {item.stored for own in list(_LIVE_SETS) for item in own._items}


def _read_ahead(load: Callable[[Any], Any], files: list[list[Path | Excerpt]]) -> Iterator[Any]:
    """``map``, but with the next few compressed files decoded on other threads."""
    n_threads = min(torch.get_num_threads(), _MAX_READERS)
    if n_threads == 1 or not any(file_of(x[0]).suffix.lower() in _SLOW_FORMATS for x in files):
        yield from map(load, files)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        waiting: deque[Future[Any]] = deque()
        for sources in files:
            waiting.append(pool.submit(load, sources))
            if len(waiting) > n_threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


class FeatureCache:
    """Runs a front end over audio files, and caches the features on disk.

    Args:
        front_end: The feature extractor.
        folder: The cache folder. By default, ``features`` in hmmtorch's cache.
        device: The device that features are computed on.
    """

    def __init__(
        self,
        front_end: "FrontEnd",
        folder: PathLike | None = None,
        *,
        device: str | torch.device = "cpu",
    ) -> None:
        self.front_end, self.device, self._cached = front_end, device, front_end.cached_part()
        settings = hashlib.sha256(json.dumps([_REVISION, describe(self._cached)]).encode())
        for tensor in self._cached.state_dict().values():
            settings.update(tensor.numpy(force=True).tobytes())
        root = cache_root() / "features" if folder is None else user_path(folder)
        self.folder = root / settings.hexdigest()[:16]
        self._root, self._limit, self._writable, self._n_written = root, size_limit(), True, 0
        self._perturbation: Perturbation | Noise | None = None
        self._streams, self._warns = False, True

    def perturbing(self, perturbation: "Perturbation | Noise") -> "FeatureCache":
        """A copy of this cache that first applies ``perturbation``, and uses its own subfolder."""
        if not self.front_end.takes_audio:
            raise InputError("Precomputed features cannot be augmented. Set augmentation=none.")
        other = copy.copy(self)
        other.folder = self.folder / hashlib.sha256(repr(perturbation).encode()).hexdigest()[:16]
        other._perturbation = perturbation
        return other

    def features(
        self,
        paths: Sequence[Path | Excerpt],
        *,
        skip_unusable: bool = False,
        process_group: ProcessGroup = SINGLE_PROCESS,
        team: ProcessGroup | None = None,
    ) -> FeatureSet:
        """Load each recording's features, computing any that are not cached.

        Args:
            paths: Files, or parts of files, as given by ``Utterance.source``.
            skip_unusable: Skip a bad file and record it in ``failures``, instead of raising.
            process_group: Processes that each compute a shard, and read the rest from the cache.
            team: The former name of ``process_group``.
        """
        process_group = team or process_group
        local = self._prepare(process_group.share(paths))
        outcomes = process_group.all_gather(
            [x._replace(resident=None) if isinstance(x, _Item) else x for x in local]
        )
        outcomes[process_group.rank :: process_group.size] = local
        failures = {i: x for i, x in enumerate(outcomes) if isinstance(x, AudioError)}
        if failures and not skip_unusable:
            first, *others = failures.values()
            raise InputError(f"{first}" + f" {len(others)} more cannot be used." * bool(others))
        items = [outcome for outcome in outcomes if isinstance(outcome, _Item)]
        may_change_rate = isinstance(self._perturbation, Perturbation)
        if self._warns and not may_change_rate:
            self._warn_of_low_rates(items)
        found, n_written, self._n_written = FeatureSet(self, items, failures), self._n_written, 0
        if n_written:
            make_room(self._root, n_written, self._limit, _in_use)
        return found

    def _prepare(self, paths: Sequence[Path | Excerpt]) -> list[_Item | AudioError]:
        outcomes: dict[int, _Item | AudioError] = {}
        pending: list[tuple[int, Path, Any, int]] = []
        free_bytes, n_pending = _RESIDENT_BYTES, 0

        def keep(index: int, stored: Path, entry: _Entry) -> None:
            nonlocal free_bytes
            features = self.front_end.finish_cached(entry.features)
            free_bytes -= features.nbytes
            fits = free_bytes >= 0 and not (self._streams and self._writable)
            resident = features if fits or len(paths) == 1 else None
            source, length = paths[index], len(entry.features)
            # An excerpt's cache key depends on the rest of its file, so hash its features.
            is_excerpt = isinstance(source, Excerpt)
            digest = hashlib.sha256(entry.pack()).hexdigest() if is_excerpt else stored.name
            outcomes[index] = _Item(source, stored, length, entry.sample_rate, resident, digest)

        def compute() -> None:
            indices, cache_paths, waveforms, rates = zip(*pending, strict=True)
            entries = map(_Entry, self._cached.extract(waveforms, rates, device=self.device), rates)
            for index, stored, entry in zip(indices, cache_paths, entries, strict=True):
                self._write(stored, entry)
                keep(index, stored, entry)
            pending.clear()

        order = sorted(range(len(paths)), key=lambda index: str(file_of(paths[index])))
        files = [list(x) for _, x in itertools.groupby(order, lambda index: file_of(paths[index]))]
        sources = [[paths[index] for index in indices] for indices in files]
        loaded = itertools.chain.from_iterable(_read_ahead(self._load, sources))
        shown = track(order, self._cached.progress_title, show=len(paths) > 1)
        for index, found in zip(shown, loaded, strict=True):
            if isinstance(found, AudioError):
                outcomes[index] = found
            elif isinstance(found[1], _Entry):
                keep(index, *found)
            else:
                stored, (samples, rate) = found
                pending.append((index, stored, samples, rate))
                if (n_pending := n_pending + samples.size) > self._cached.samples_per_update:
                    compute()
                    n_pending = 0
        if pending:
            compute()
        return [outcomes[index] for index in range(len(paths))]

    def _load(self, sources: list[Path | Excerpt], cached: bool = True) -> list[Any]:
        """Load excerpts of one file, reading it once. Each result is an ``AudioError``,
        ``(cache path, entry)`` on a cache hit, or ``(cache path, (samples, rate))`` on a miss."""
        path = file_of(sources[0])
        try:
            content = read_bytes(path)
        except AudioError as error:
            return [error.with_traceback(None)] * len(sources)
        digest = hashlib.sha256(content).hexdigest()[:32]
        decoded = functools.cache(lambda channel: self._decode(content, path, channel))

        def load(source: Path | Excerpt) -> Any:
            key = digest
            if isinstance(source, Excerpt):
                part = source[1 : 3 if source.channel is None else 4]
                key = hashlib.sha256(f"{key}{part}".encode()).hexdigest()[:32]
            stored = self.folder / key[:2] / key[2:]
            if cached and (entry := _Entry.read(stored)):
                return stored, entry
            try:
                samples, rate, n_sequences = decoded(channel_of(source))
                if n_sequences > 1 and not isinstance(source, Excerpt):
                    advice = "Pass the file itself, with data=arrays or as input=."
                    reason = f"it holds {n_sequences} sequences, but one was expected. {advice}"
                    raise AudioError(source, "unreadable", reason)
                samples = cut(samples, rate, source)
                _check_finite(samples, source)
            except AudioError as error:
                return error.with_traceback(None)  # A traceback would pin the bytes.
            if self._perturbation:
                return stored, self._perturbation(samples, rate, int(key, 16), source)
            return stored, (samples, rate)

        return list(map(load, sources))

    def _decode(self, content: bytes, path: Path, channel: Any) -> tuple[Any, int, int]:
        """The samples or frames, their rate, and the number of sequences in the file."""
        audio, width = self.front_end.takes_audio, self.front_end.n_features
        if is_feature_file(path) == audio:
            wanted = "audio, not features" if audio else "precomputed features, not audio"
            raise AudioError(path, "unreadable", f"the model takes {wanted}.")
        if audio:
            return *decode(content, path, channel), 1
        frames, lengths, *_ = decode_arrays(content, path)
        if isinstance(channel, range):
            if channel.stop > frames.shape[1]:
                raise AudioError(path, "unreadable", f"it has no column {channel.stop - 1}.")
            frames = frames[:, channel.start : channel.stop]
        if frames.shape[1] != width:
            reason = f"it has {frames.shape[1]} features per frame, but the model takes {width}."
            raise AudioError(path, "unreadable", reason)
        return frames, 1, len(lengths)

    def _write(self, path: Path, entry: _Entry) -> None:
        if not self._writable:
            return
        try:
            write_atomically(path, content := entry.pack(), durable=False)
            self._n_written += len(content)
        except OSError as error:
            self._writable = False
            log.warning("Features will not be cached: %s", error)

    def _warn_of_low_rates(self, items: list[_Item]) -> None:
        rate = self.front_end.sample_rate
        if low := [item for item in items if item.sample_rate < rate]:
            log.warning(
                "%d recordings, such as %s at %d Hz, are sampled below the model's %d Hz. They "
                "lack the high frequencies that it uses, so expect more errors. To avoid this, "
                "train with features.sample_rate=%d.",
                *(len(low), low[0].audio, low[0].sample_rate, rate, low[0].sample_rate),
            )
