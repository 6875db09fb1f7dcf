"""Making a recording fit for a chain, and giving the stems back what that took: level, DC offset and bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lightning_sep.audio.convert import fit_length, resample
from lightning_sep.audio.stft import STFT, fft_size_for, power
from lightning_sep.errors import LightningSepError
from lightning_sep.separation.limits import MAX_CHANNELS
from lightning_sep.separation.parts import Chain
from lightning_sep.spatial.array.failures import correlations
from lightning_sep.spatial.mask import ratio_mask

_LEAST_OFFSET = 0.02  # of a channel's RMS
_LEAST_CORRELATION = 0.2  # between microphones that hear the same sounds
_QUIETER = 2.0  # the ratio of powers from which a channel is drowned in the mean over channels


def as_samples(waveform: Tensor | np.ndarray) -> np.ndarray:
    if isinstance(waveform, Tensor):
        waveform = (waveform.detach().float() if waveform.is_floating_point() else waveform).cpu().numpy()
    if not isinstance(waveform, np.ndarray) or waveform.dtype.kind != "f":
        found = getattr(waveform, "dtype", type(waveform).__name__)
        raise LightningSepError(f"waveform must be a floating-point tensor or array, got {found}")
    if waveform.ndim != 2 or waveform.size == 0 or len(waveform) > MAX_CHANNELS:
        raise LightningSepError(
            f"waveform must be (channel, sample) with 1 to {MAX_CHANNELS} channels, got shape {waveform.shape}"
        )
    if not np.isfinite([waveform.min(), waveform.max()]).all():
        raise LightningSepError("waveform holds NaN or infinite samples")
    return waveform.astype(np.float32, copy=False)


def _means(signals: np.ndarray) -> np.ndarray:
    return signals.mean(axis=-1, keepdims=True, dtype=np.float64).astype(np.float32)


def unrelated_groups(samples: np.ndarray, sample_rate: int) -> list[np.ndarray]:
    """Sets of channels to separate apart, or none.

    A spatial stage has one PSD per source for all channels, in which a quiet channel's own talker would not show.
    """
    energy = np.einsum("ct,ct->c", samples, samples)
    if not (audible := energy > 0).any() or energy.max() < _QUIETER * energy[audible].min():
        return []
    spectrum = STFT(max(16, fft_size_for(sample_rate)))(torch.tensor(samples)).numpy()
    count, labels = connected_components(correlations(spectrum) > _LEAST_CORRELATION, directed=False)
    loudest = labels[energy.argmax()]
    for label in range(count):  # silent groups, and those that are about as loud, stay with the loudest
        if not 0 < energy[labels == label].max() < energy.max() / _QUIETER:
            labels[labels == label] = loudest
    return [np.flatnonzero(labels == label) for label in np.unique(labels)] if (labels != loudest).any() else []


@dataclass(frozen=True)
class Conditioning:
    """A block is divided by `unit`, loses any DC `offsets`, (channel, 1), and is separated in `groups` of channels."""

    unit: np.float32
    offsets: np.ndarray | None
    groups: Sequence[np.ndarray | slice]

    @classmethod
    def of(cls, chain: Chain, samples: np.ndarray, sample_rate: int) -> "Conditioning":
        peak = max(float(samples.max()), -float(samples.min()))
        unit = np.float32(2 ** int(np.log2(peak)) if peak > 2**20 else 1)  # its fourth power must fit in float32
        means = _means(samples := samples / unit)
        rms = np.sqrt(np.einsum("ct,ct->c", samples, samples) / samples.shape[1])[:, None]
        ordinary = (np.abs(means) <= rms * max(_LEAST_OFFSET, 10 / np.sqrt(samples.shape[1]))).all()
        pools_channels = not (chain.is_direct or chain.needs_true_delays)
        groups = unrelated_groups(samples if ordinary else samples - means, sample_rate) if pools_channels else []
        return cls(unit, None if ordinary else means, groups if groups else (slice(None),))

    def apply(self, signals: np.ndarray) -> np.ndarray:
        """To the block, or to its sources: (..., channel, sample)."""
        signals = signals if self.unit == 1 else signals / self.unit
        return signals if self.offsets is None else signals - _means(signals)

    def undo(self, groups: Sequence[np.ndarray], chain: Chain) -> np.ndarray:
        """Each group's (variant, source, channel, sample) -> the block's."""
        stems = groups[0]
        if groups[1:]:
            stems = np.concatenate(groups, axis=2)[:, :, np.argsort(np.r_[tuple(self.groups)])]
        if self.offsets is not None and chain.adds_up:  # to the last source that is no voice
            others = [index for index, name in enumerate(chain.sources) if name.casefold() not in ("vocals", "speech")]
            stems[:, others[-1] if others else -1] += self.offsets
        return stems if self.unit == 1 else stems * self.unit


def restore_rate(stems: np.ndarray, stem_rate: int, mixture: np.ndarray, rate: int) -> np.ndarray:
    """(source, channel, sample) at `stem_rate` -> stems that add up to `mixture` (channel, sample) at `rate`.

    What the model could not hear is shared out frame by frame, as the energy in its top octave is: cymbals and
    sibilants reach down into that octave.
    """
    length = mixture.shape[-1]
    restored = torch.from_numpy(fit_length(resample(stems, stem_rate, rate), length))
    stft = STFT(max(16, fft_size_for(rate, 0.032)), window="hann")
    top = round(stft.bins * min(1, stem_rate / rate))
    energy = torch.stack([power(stft(stem)[:, top // 2 : top]).sum(dim=1, keepdim=True) for stem in restored])
    unheard = stft(torch.tensor(mixture) - restored.sum(dim=0))
    for stem, share in zip(restored, ratio_mask(energy[None])[0], strict=True):
        stem += stft.inverse(share * unheard, length)
    return restored.numpy()
