"""The short-time Fourier transform and its inverse, for any leading axes and any length."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lightning_sep.errors import LightningSepError
from lightning_sep.settings import Size, checked

_WINDOWS = {"hamming": torch.hamming_window, "hann": torch.hann_window}


def fft_size_for(sample_rate: int, seconds: float = 0.064) -> int:
    """The power of two nearest to a duration: 1024 at 16 kHz and 2048 at 44.1 kHz, as Nugraha et al. use."""
    return 2 ** round(math.log2(sample_rate * seconds))


class STFT(nn.Module):
    """Frames are centred on multiples of `hop` (default: half of `n_fft`) and the signal is padded with zeros."""

    @checked
    def __init__(
        self, n_fft: Size = 2048, hop: Size | None = None, window: Literal["hamming", "hann"] = "hamming"
    ) -> None:
        super().__init__()
        self.n_fft = n_fft
        self.hop = hop or n_fft // 2
        self.window = window
        if n_fft % 2 or self.hop > n_fft // 2:
            raise LightningSepError(f"n_fft={n_fft}, hop={hop}: n_fft must be even and hop at most half of it")

    def describe(self) -> dict[str, Any]:
        return {"n_fft": self.n_fft, "hop": self.hop, "window": self.window}

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1

    def forward(self, waveform: Tensor) -> Tensor:
        """real (..., sample) -> complex (..., frequency, frame)"""
        flat = waveform.reshape(-1, waveform.shape[-1]).to(torch.promote_types(waveform.dtype, torch.float32))
        # Whole hops only, or the last samples would lie under one window's tail and be amplified on the way back.
        flat = nn.functional.pad(flat, (0, -flat.shape[-1] % self.hop))
        spectrum = torch.stft(
            flat, self.n_fft, self.hop, window=self._window(flat), pad_mode="constant", return_complex=True
        )
        return spectrum.reshape(*waveform.shape[:-1], *spectrum.shape[-2:])

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """complex (..., frequency, frame) -> real (..., sample)"""
        flat = spectrum.reshape(-1, *spectrum.shape[-2:])
        waveform = torch.istft(flat, self.n_fft, self.hop, window=self._window(flat.real), length=length)
        return waveform.reshape(*spectrum.shape[:-2], length)

    def _window(self, like: Tensor) -> Tensor:
        # Made on demand: a buffer would be cast along with a half-precision network.
        return _WINDOWS[self.window](self.n_fft, dtype=like.dtype, device=like.device)


def power(spectrum: Tensor) -> Tensor:
    """|x|² of a complex tensor, with a finite gradient at zero and no square root."""
    return spectrum.real.square() + spectrum.imag.square()
