"""Running a chain on one recording, at any rate and level, and at several speeds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from lightning_sep.audio.convert import resample
from lightning_sep.errors import LightningSepError
from lightning_sep.metrics.permutation import best_order, reordered
from lightning_sep.separation import conditioning
from lightning_sep.separation.bandwidth import restore_rate
from lightning_sep.separation.limits import MAX_CHANNELS, check_rate
from lightning_sep.settings import Size, check_value

if TYPE_CHECKING:
    from lightning_sep.separation.chain import Separator


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """No dropout and no gradients, after which every submodule is back in the mode it had."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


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
    if not np.isfinite(waveform).all():
        raise LightningSepError("waveform holds NaN or infinite samples")
    return waveform.astype(np.float32, copy=False)


def stems(separator: "Separator", waveform: Tensor | np.ndarray, sample_rate: int) -> np.ndarray:
    """(channel, sample) -> (source, channel, sample)"""
    samples, sample_rate = as_samples(waveform), check_value("sample_rate", sample_rate, Size)
    check_rate(sample_rate)
    peak = max(float(samples.max()), -float(samples.min()))
    if peak > 2**20:  # squared, and squared again, it would leave float32's range
        unit = np.float32(2 ** int(np.log2(peak)))
        return stems(separator, samples / unit, sample_rate) * unit
    samples, offsets = conditioning.without_offset(samples)
    pools_channels = not (separator.is_direct or separator.needs_true_delays)
    groups = conditioning.unrelated_groups(samples, sample_rate) if pools_channels else []

    def separate(heard: np.ndarray) -> np.ndarray:
        with evaluating(separator):
            found = _at_all_speeds(separator, _convert(separator, heard, sample_rate))
            return _restore(separator, found, heard, sample_rate)

    found = np.empty((len(separator.sources), *samples.shape), np.float32) if groups else separate(samples)
    for channels in groups:
        found[:, channels] = separate(samples[channels])
    return conditioning.with_offset(found, offsets, separator.sources)


def _at_all_speeds(separator: "Separator", waveform: Tensor) -> Tensor:
    """The mean of `forward` over a batch of one as it is and at each of `speeds`."""
    stems = separator(waveform)
    if not separator.speeds or separator.needs_true_delays:
        return stems
    samples, total = waveform[0].cpu().numpy(), stems.cpu()
    for rate in (round(separator.sample_rate * speed) for speed in separator.speeds):
        found = torch.from_numpy(_restore(separator, separator(_convert(separator, samples, rate)), samples, rate))[
            None
        ]
        total += reordered(found, best_order(found, stems.cpu())) if separator.is_unordered else found
    return total / (1 + len(separator.speeds))


def trace(
    separator: "Separator", waveform: Tensor | np.ndarray, sample_rate: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """See `Separator.trace`."""
    samples, offsets = conditioning.without_offset(as_samples(waveform))
    converted = _convert(separator, samples, sample_rate)
    mixture, alignment = separator.analyze(converted)
    iterations = separator.iterations(mixture, converted.shape[-1])
    for iteration in range(len(separator.networks)):
        with evaluating(separator):
            psd, covariance = next(iterations)
        for update, result in separator.spatial.trace(mixture, psd, covariance):
            stems = separator.resynthesize(result, converted.shape[-1], alignment).detach()
            found = _restore(separator, stems, samples, sample_rate)
            yield iteration, update, conditioning.with_offset(found, offsets, separator.sources)


def _convert(separator: "Separator", samples: np.ndarray, sample_rate: int) -> Tensor:
    """A batch of one, at the model's rate and on its device."""
    sample_rate = check_value("sample_rate", sample_rate, Size)
    check_rate(sample_rate)
    # The zeros keep even one sample from being resampled to none.
    padding = 0 if sample_rate == separator.sample_rate else sample_rate // separator.sample_rate + 1
    converted = resample(np.pad(samples, [(0, 0), (0, padding)]), sample_rate, separator.sample_rate)
    return torch.from_numpy(converted).to(separator.device)[None]


def _restore(separator: "Separator", stems: Tensor, samples: np.ndarray, sample_rate: int) -> np.ndarray:
    found = stems[0].cpu().numpy()
    if sample_rate != separator.sample_rate:
        found = restore_rate(found, separator.sample_rate, samples, sample_rate)
    found += (samples - found.sum(axis=0)) / len(found)  # rounding errors, which grow with the level
    return found
