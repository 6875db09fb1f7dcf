"""A small meeting, made in the STFT's domain so that each talker's early sound is known."""

from dataclasses import dataclass

import torch

from lightning_sep.audio.stft import STFT, power
from lightning_sep.spatial import Context, Turn

FRAME_RATE = 50
TURNS = (Turn("ann", 0.2, 5.0), Turn("bob", 3.0, 9.0), Turn("ann", 7.5, 11.8))


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


def level_free_sdr(found, wanted):
    """In dB, for (frequency, frame), with the best gain at each frequency."""
    gain = (found * wanted.conj()).sum(dim=1, keepdim=True) / power(wanted).sum(dim=1, keepdim=True)
    return float(10 * torch.log10(power(gain * wanted).sum() / power(found - gain * wanted).sum()))


@dataclass
class Meeting:
    mixture: torch.Tensor  # (1, channel, frequency, frame)
    early: torch.Tensor  # (1, source, channel, frequency, frame), the noise last
    context: Context

    @property
    def psd(self):
        return power(self.early).mean(dim=2)


def meeting(turns=TURNS, channels=4, frames=600, echo=0.0, moving=False, n_fft=24):
    """Sparse talkers with one direction per frequency. Their `echo` comes 2 to 5 frames late, from other directions."""
    talkers, bins = sorted({turn.talker for turn in turns}), n_fft // 2 + 1
    times = torch.arange(frames) / FRAME_RATE
    dry = (
        normal(len(talkers), 1, bins, frames, seed=1) * (1.5 * normal(len(talkers), 1, bins, frames, seed=2).real).exp()
    )
    for row, talker in zip(dry, talkers, strict=True):
        row *= sum((times >= turn.start) & (times <= turn.end) for turn in turns if turn.talker == talker) > 0
    paths = normal(6, len(talkers), channels, bins, 1, seed=3)
    early = dry * (torch.where(times > times.mean(), paths[0].roll(1, 0), paths[0]) if moving else paths[0])
    early = torch.cat([early, 0.03 * normal(1, channels, bins, frames, seed=4)])
    late = sum(paths[lag] * torch.nn.functional.pad(dry, (lag, -lag)) for lag in range(2, 6))
    stft = STFT(n_fft, n_fft // 4, "hann")
    context = Context(turns=turns, sample_rate=FRAME_RATE * stft.hop, stft=stft, sources=(*talkers, "noise"))
    return Meeting((early.sum(dim=0) + echo * late.sum(dim=0))[None], early[None], context)
