"""Decoding what libsndfile cannot, by the FFmpeg libraries in PyAV's wheel."""

import contextlib
import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Just these, since other formats, such as playlists, may name further files or addresses.
_OPTIONS = {
    "format_whitelist": "mov,matroska,caf,wav,mp3,aac,ogg,asf,amr,gsm",
    "protocol_whitelist": "none",
}
_EXACT_LENGTHS = "mov", "matroska", "caf"  # Other formats only estimate their length.


class Compressed:
    """A file's first audio stream. Anything that cannot be decoded raises ``ValueError``.

    Args:
        parts: The file's bytes, or those of each file that was joined to make it.

    Attributes:
        seconds: The length of its packets, which is known without decoding them.
        declared: The length in its header, or 0 if that has none.
    """

    def __init__(self, parts: list[bytes], suffix: str) -> None:
        import av

        self._av, self._parts, self.seconds = av, parts, 0.0
        self._format = "gsm" if suffix == ".gsm" and parts[0][0] >> 4 == 0xD else None  # No header.
        for content in parts[::-1]:
            with self._open(content) as container:
                stream, self.n_streams = container.streams.audio[0], len(container.streams.audio)
                self.samplerate, self.channels = stream.rate, stream.channels
                self._layout, unit = stream.layout.name, float(stream.time_base or 0)
                self.declared = (stream.duration or 0) * unit
                if not self.declared and len(container.streams) == 1:
                    self.declared = (container.duration or 0) / av.time_base
                self.declared *= container.format.name.startswith(_EXACT_LENGTHS)
                ticks = (packet.duration or 0 for packet in container.demux(stream))
                self.seconds += unit * sum(x for x in ticks if x < 1 << 31)  # Skip negatives.

    @contextlib.contextmanager
    def _open(self, content: bytes) -> Iterator[Any]:
        options: dict[str, Any] = {"container_options": _OPTIONS, "metadata_errors": "ignore"}
        try:
            with self._av.open(io.BytesIO(content), "r", self._format, **options) as container:
                if not container.streams.audio or not container.streams.audio[0].codec_context:
                    raise ValueError("it has no audio stream")
                yield container
        except self._av.FFmpegError as error:
            raise ValueError(error.strerror) from None

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        """Blocks ``(samples, channels)``, all at the first part's rate and channel layout."""
        for content in self._parts:
            with self._open(content) as container:
                frames = container.decode(audio=0)
                for _, run in itertools.groupby(frames, lambda x: (x.rate, x.layout.name)):
                    convert = self._av.AudioResampler("flt", self._layout, self.samplerate).resample
                    for frame in (y for x in itertools.chain(run, [None]) for y in convert(x)):
                        yield np.asarray(frame.to_ndarray(), np.float32).reshape(-1, self.channels)
