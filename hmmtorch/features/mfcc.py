"""Mel-frequency cepstral coefficients."""

import functools

import torch
from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.devices import wide, widest_dtype
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.features._torchaudio import torchaudio
from hmmtorch.features.framing import measure_frames, tapered, to_samples

# Resamplers differ in the last few percent below the Nyquist frequency.
_TOP_OF_BAND = 0.95


@functools.cache
def _bank_and_dct(
    n_fft: int, low: float, high: float, n_mels: int, n_ceps: int, rate: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The filter bank and the DCT. They are float64, which TF32 and autocast leave alone."""
    functional = torchaudio().functional
    bank = functional.melscale_fbanks(n_fft // 2 + 1, low, high, n_mels, rate)
    dct = functional.create_dct(n_ceps, n_mels, "ortho")
    return bank.to(device, widest_dtype(device)), dct.to(device, widest_dtype(device))


class MFCC(Component):
    """Mel-frequency cepstral coefficients, normalised by the loudest frame to be gain-invariant.

    Args:
        n_coefficients: The number of cepstra, including c0, which represents energy.
        n_mels: The number of mel filters, at least ``n_coefficients``.
        window_ms, hop_ms: The frame length and the frame shift, in milliseconds.
        preemphasis: The pre-emphasis coefficient, from 0 (none) to 1.
        low_hz, high_hz: The filter bank's edges. ``high_hz`` defaults to 95% of the Nyquist limit.
        range_db: An energy floor this far below the utterance's peak is added to every band. It
            masks differences in quiet background noise, and keeps digital silence finite.
    """

    def __init__(
        self,
        *,
        n_coefficients: int = 12,
        n_mels: int = 20,
        window_ms: float = 25.0,
        hop_ms: float = 10.0,
        preemphasis: float = 0.97,
        low_hz: float = 60.0,
        high_hz: float | None = None,
        range_db: float = 60.0,
    ) -> None:
        super().__init__()
        self.n_coefficients = check_count("n_coefficients", n_coefficients)
        self.n_mels = check_count("n_mels", n_mels, minimum=n_coefficients)
        self.window_ms = check_number("window_ms", window_ms, positive=True)
        self.hop_ms = check_number("hop_ms", hop_ms, positive=True)
        self.preemphasis = check_number("preemphasis", preemphasis, maximum=1)
        self.low_hz = check_number("low_hz", low_hz)
        self.high_hz = None if high_hz is None else check_number("high_hz", high_hz)
        self.range_db = check_number("range_db", range_db, positive=True, maximum=200)

    @property
    def n_features(self) -> int:
        return self.n_coefficients

    @property
    def feature_kinds(self) -> list[str]:
        return ["energy"] + ["spectrum"] * (self.n_coefficients - 1)

    def forward(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int
    ) -> tuple[Tensor, Tensor]:
        """The features ``(B, T, n_features)`` and frame counts ``(B,)`` of padded ``waveforms``
        ``(B, N)``, which have ``lengths`` samples at ``sample_rate`` Hz."""
        high = self._top(sample_rate)
        if not self.low_hz < high <= sample_rate / 2:
            raise InputError(
                f"low_hz={self.low_hz:g} must be below high_hz={high:g}, which must be at most "
                f"half the sample rate of {sample_rate} Hz."
            )
        window, hop = (to_samples(x, sample_rate) for x in (self.window_ms, self.hop_ms))
        n_fft = 1 << (window - 1).bit_length()
        bank, dct = self._matrices(n_fft, high, sample_rate, waveforms.device)

        def energies(frames: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(tapered(frames, self.preemphasis), n_fft)
            return wide(spectrum.real.square() + spectrum.imag.square()) @ bank

        bands, n_frames = measure_frames(waveforms, lengths, window, hop, energies)
        mask = length_mask(n_frames, bands.shape[1])
        peak = (bands.mean(-1) * mask).amax(1).clamp(min=1e-30)[:, None, None]
        cepstra = (bands / peak + 10 ** (-self.range_db / 10)).log() @ dct
        return cepstra.to(waveforms.dtype), n_frames

    def _top(self, sample_rate: int) -> float:
        return _TOP_OF_BAND * sample_rate / 2 if self.high_hz is None else self.high_hz

    def _matrices(self, n_fft: int, high: float, rate: int, device: torch.device) -> list[Tensor]:
        shape = n_fft, self.low_hz, high, self.n_mels, self.n_coefficients
        return list(_bank_and_dct(*shape, rate, device))
