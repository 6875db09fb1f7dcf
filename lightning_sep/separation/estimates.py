"""A spatial stage on another tool's stems, so that a single-channel enhancer or separator gains from an array."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain
from pathlib import Path

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from lightning_sep.audio import io
from lightning_sep.audio.convert import check_channels, fit_length, resample_blocks
from lightning_sep.audio.stft import STFT, fft_size_for, power
from lightning_sep.data.grouping import remainder_name
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.separation.blocks import block_sizes, overlap_add
from lightning_sep.separation.chain import check_source_names
from lightning_sep.separation.limits import check_rate
from lightning_sep.separation.recording import as_samples
from lightning_sep.spatial import SPATIAL_STAGES, SpatialStage

CODEC_SLACK = 0.1  # seconds that an encoder's padding or an inverse STFT may add or drop
DEFAULT_STAGE = {"name": "em", "spatial_updates": 8, "update": "weighted_simplified", "normalize": False}
_ARRAY_DELAY = 0.003  # seconds; less is no codec's delay, but sound crossing an array


def stft_for(sample_rate: int) -> STFT:
    size = max(16, fft_size_for(sample_rate, 0.128))  # longer than a network's, to hold more of a room's response
    return STFT(size, size // 4, "hann")


def with_remainder(names: Sequence[str]) -> list[str]:
    """The sources that come of these estimates: a single one leaves a remainder."""
    sources = [*names, remainder_name(names[0].casefold())] if len(names) == 1 else list(names)
    check_source_names(sources)
    return sources


def _heard(mixture: np.ndarray, total: np.ndarray) -> np.ndarray:
    """What the tool was given, in the channels of its summed estimates: for mono, one microphone or their mean."""
    if len(total) == len(mixture):
        return mixture
    candidates = np.concatenate([mixture, mixture.mean(axis=0, keepdims=True)])
    return candidates[[np.argmax(np.abs(candidates @ total[0]) / (np.linalg.norm(candidates, axis=1) + 1e-20))]]


def _delay(total: np.ndarray, mixture: np.ndarray, sample_rate: int) -> int:
    """The samples by which estimates lag, as a codec or a real-time enhancer makes them; 0 unless that is plain."""
    own, mixed = total.mean(axis=0), mixture.mean(axis=0)
    lags = signal.correlation_lags(len(own), len(mixed))
    near = np.abs(lags) <= CODEC_SLACK * sample_rate
    likeness, lags = np.abs(signal.correlate(own, mixed, method="fft")[near]), lags[near]
    undelayed = likeness[np.abs(lags) <= _ARRAY_DELAY * sample_rate].max()
    plain = likeness.max() > max(1.2 * undelayed, 0.2 * np.linalg.norm(own) * np.linalg.norm(mixed))
    return int(lags[likeness.argmax()]) if plain else 0


def _matched(mixture: np.ndarray, estimates: Sequence[np.ndarray], sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimates as one array, in time with the mixture and no louder than it allows, and what the tool heard."""
    if len({len(estimate) for estimate in estimates}) > 1:
        estimates = [estimate.mean(axis=0, keepdims=True) for estimate in estimates]
    stems = np.stack(estimates)
    if delay := _delay(stems.sum(axis=0), mixture, sample_rate):
        side = "late" if delay > 0 else "early"
        warn(f"the estimates are {1000 * abs(delay) / sample_rate:.0f} ms {side}; moved to fit")
        stems = fit_length(np.pad(stems, [(0, 0), (0, 0), (max(0, -delay), 0)])[..., max(0, delay) :], stems.shape[-1])
    heard = _heard(mixture, stems.sum(axis=0))
    for (
        stem
    ) in stems:  # tools that normalise their output. A quiet stem stays quiet: it may be a faint leak of the rest
        size, overlap = np.linalg.norm(stem), np.vdot(stem, heard)
        if 0.2 * size * np.linalg.norm(heard) < abs(overlap) and overlap < 0.7 * size**2:
            stem *= np.clip(overlap / size**2, -1, 1)
    return stems, heard


def _filtered(
    mixture: np.ndarray, estimates: Sequence[np.ndarray], rate: int, stage: SpatialStage, device: str
) -> np.ndarray:
    stems, heard = _matched(mixture, estimates, rate)
    stft = stft_for(rate)

    def spectrum(waveform: np.ndarray) -> Tensor:
        return stft(torch.tensor(waveform, device=device))[None]

    found = spectrum(np.stack([stems[0], heard - stems[0]]) if len(stems) == 1 else stems)
    as_they_are = stage.takes_images and len(heard) == len(mixture)
    with torch.no_grad():
        images = stage(spectrum(mixture), found if as_they_are else power(found).mean(dim=2))[0]
    result = np.stack([stft.inverse(image, mixture.shape[-1]).cpu().numpy() for image in images])
    return result + (mixture - result.sum(axis=0)) / len(result)


def filter_estimates(
    mixture: np.ndarray, estimates: Mapping[str, np.ndarray], sample_rate: int, spatial: SpatialStage | None = None
) -> dict[str, np.ndarray]:
    """{source: (channel, sample)} that add up to `mixture`, from estimates of its length, in its channels or in mono.

    Their power spectra drive `spatial`, by default the EM. A single estimate gets the remainder as a second source.
    """
    check_rate(sample_rate)
    sources, mixture = with_remainder(list(estimates)), as_samples(mixture)
    stems = [as_samples(estimate) for estimate in estimates.values()]
    for name, stem in zip(sources, stems, strict=False):
        if stem.shape not in (mixture.shape, (1, mixture.shape[1])):
            raise LightningSepError(f"{name}: has shape {stem.shape}; expected {mixture.shape}, or mono")
    stage = spatial or SPATIAL_STAGES.build(DEFAULT_STAGE)
    return dict(zip(sources, _filtered(mixture, stems, sample_rate, stage, "cpu"), strict=True))


class _Stream:
    """An estimate's file at the mixture's rate, handed out in the mixture's pieces."""

    def __init__(self, path: Path, channels: int, sample_rate: int) -> None:
        file = io.probe(path)
        check_channels(path, file.channels, channels)
        self.path, self.sample_rate, self.channels = path, sample_rate, min(channels, file.channels)
        self._blocks = resample_blocks(io.blocks(file), file.sample_rate, sample_rate)
        self._held, self._read = np.zeros((file.channels, 0), np.float32), 0

    def take(self, count: int) -> np.ndarray:
        parts, have = [self._held], self._held.shape[1]
        while have < count and (block := next(self._blocks, None)) is not None:
            parts.append(block)
            have, self._read = have + block.shape[1], self._read + block.shape[1]
        taken, self._held = np.split(np.concatenate(parts, axis=1), [count], axis=1)
        return fit_length(taken.mean(axis=0, keepdims=True) if self.channels == 1 else taken, count)

    def check_length(self, expected: int) -> None:
        own = self._read + sum(block.shape[1] for block in self._blocks)
        if abs(own - expected) > CODEC_SLACK * self.sample_rate:
            seconds = [count / self.sample_rate for count in (own, expected)]
            raise LightningSepError(f"{self.path}: lasts {seconds[0]:.2f} s, but its mixture {seconds[1]:.2f} s")


def filter_files(
    pieces: Iterable[np.ndarray],
    paths: Sequence[Path],
    sample_rate: int,
    stage: SpatialStage,
    seconds: float | None = None,
    device: str = "cpu",
) -> Iterator[np.ndarray]:
    """`filter_estimates` block by block, like `separate_blocks`, for estimates in files of any rate."""
    check_rate(sample_rate)
    pieces = iter(pieces)
    first = next(pieces)
    streams = [_Stream(path, len(first), sample_rate) for path in paths]
    edges = list(accumulate([len(first), *(stream.channels for stream in streams[:-1])]))

    def together() -> Iterator[np.ndarray]:
        count = 0
        for piece in chain([first], pieces):
            count += piece.shape[1]
            yield np.concatenate([piece, *(stream.take(piece.shape[1]) for stream in streams)])
        for stream in streams:
            stream.check_length(count)

    def process(block: np.ndarray) -> np.ndarray:
        mixture, *estimates = np.split(block, edges)
        return _filtered(as_samples(mixture), estimates, sample_rate, stage, device)

    if seconds == 0 or stage.needs_whole:
        yield process(np.concatenate(list(together()), axis=1))
    else:  # twice the values, for an STFT that overlaps twice as much as most models'
        yield from overlap_add(process, together(), *block_sizes(seconds, 2 * len(first), len(paths), sample_rate))
