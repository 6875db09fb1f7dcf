"""Separating a recording of any length in overlapping blocks, in memory that does not depend on the length."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lightning_sep.networks.uniform import Uniform
from lightning_sep.networks.waveform import WaveformEstimator
from lightning_sep.separation.chain import Separator
from lightning_sep.settings import NonNegative, check_value

_SECONDS = 60.0
_MOST_VALUES = 60 * 2 * 48000 * 4  # of all stems in a block: a minute of four stereo stems at 48 kHz
_OVERLAP = 4.0  # seconds. The middle half is a cross-fade; the quarters outside it only give the networks context.


def _windows(
    pieces: Iterable[np.ndarray], size: int, stride: int, step: int, least: int
) -> Iterator[tuple[int, np.ndarray]]:
    """(start, samples) every `stride`. The last reaches back by whole steps, so that it has `least` samples."""
    held: list[np.ndarray] = []
    first = start = count = 0  # where `held` begins, where the next window does, and the samples seen
    for piece in pieces:
        held.append(piece)
        count += piece.shape[-1]
        while count >= start + size:
            held, first = [np.concatenate(held, axis=-1)[:, start - first :]], start
            yield start, held[0][:, :size]
            start += stride
    if count > (first + size if start else 0):
        last = min(start, max(0, count - least) // step * step)
        yield last, np.concatenate(held, axis=-1)[:, last - first :]


def _matched(stems: np.ndarray, own: np.ndarray, earlier: np.ndarray, fixed: int) -> np.ndarray:
    """Talkers found blindly come in any order. This is the order that best continues `earlier`.

    The last `fixed` sources stay where they are.
    """
    from scipy.optimize import linear_sum_assignment

    free = stems.shape[-3] - fixed
    likeness = np.einsum("...jct,...kct->...jk", earlier[..., :free, :, :], own[..., :free, :, :])
    order = linear_sum_assignment(likeness.sum(axis=tuple(range(likeness.ndim - 2))), maximize=True)[1]
    return stems[..., [*order, *range(free, free + fixed)], :, :]


def overlap_add(
    process: Callable[[np.ndarray], np.ndarray],
    pieces: Iterable[np.ndarray],
    size: int,
    overlap: int,
    step: int = 1,
    reorder: bool = False,
    least: int | None = None,
    fixed: int = 1,
) -> Iterator[np.ndarray]:
    """`process`, from (channel, sample) to (source, channel, sample), on blocks of `size` that start at whole steps.

    The last is as long as the others, or at least `least`. See `_matched` for `reorder` and `fixed`.
    """
    stride = (size - overlap) // step * step
    overlap = size - stride
    fade = np.sin(np.pi / 2 * np.clip(2 * (np.arange(overlap, dtype=np.float32) + 0.5) / overlap - 0.5, 0, 1)) ** 2
    tail, done = None, 0
    for start, samples in _windows(pieces, size, stride, step, min(size, least or size)):
        stems = process(samples)[..., done - start :]
        if tail is not None:
            stems = _matched(stems, stems[..., :overlap], tail, fixed) if reorder else stems
            stems[..., :overlap] = tail + fade * (stems[..., :overlap] - tail)
        ready = max(0, stems.shape[-1] - overlap)
        yield stems[..., :ready]
        tail, done = stems[..., ready:].copy(), done + ready
        del stems
    if tail is not None:
        yield tail


def block_sizes(seconds: float | None, channels: float, sources: int, sample_rate: int) -> tuple[int, int]:
    """The samples of a block and of an overlap. By default a minute, or less for many channels or a high rate."""
    fitting = _MOST_VALUES / (channels * max(4, sources) * sample_rate)
    size = max(16, round((seconds or min(_SECONDS, max(3 * _OVERLAP, fitting))) * sample_rate))
    return size, min(round(_OVERLAP * sample_rate), size // 3)


def _sizes_for(separator: Separator, channels: int, sample_rate: int, seconds: float | None) -> tuple[int, int]:
    values = channels * max(1, separator.sample_rate / sample_rate)
    return block_sizes(seconds, values, len(separator.outputs or separator.sources), sample_rate)


def block_length(separator: Separator, channels: int, sample_rate: int) -> float:
    """The most samples that a chain takes in one piece by default."""
    return math.inf if separator.spatial.needs_whole else _sizes_for(separator, channels, sample_rate, None)[0]


def in_blocks(
    separator: Separator,
    process: Callable[[np.ndarray], np.ndarray],
    pieces: Iterable[np.ndarray],
    channels: int,
    sample_rate: int,
    seconds: float | None = None,
) -> Iterator[np.ndarray]:
    """`overlap_add`, with the blocks that suit a chain on a recording of this many channels."""
    if seconds == 0 or separator.spatial.needs_whole:
        yield process(np.concatenate(list(pieces), axis=-1))
        return
    size, overlap = _sizes_for(separator, channels, sample_rate, seconds)
    # Blocks that start on a frame of the whole recording give the networks the same frames.
    step = separator.stft.hop * sample_rate // math.gcd(separator.stft.hop * sample_rate, separator.sample_rate)
    least = None
    if isinstance(separator.estimator, WaveformEstimator) and separator.is_direct:  # it sees no further than a segment
        least = math.ceil(separator.estimator.segment_length * sample_rate / separator.sample_rate)
    reorder = isinstance(separator.estimator, Uniform) and not separator.spatial.settings.get("positions")
    step, unordered = step if step < size // 6 else 1, separator.is_unordered
    yield from overlap_add(process, pieces, size, overlap, step, reorder or unordered, least, 0 if unordered else 1)


def separate_blocks(
    separator: Separator, pieces: Iterable[np.ndarray], sample_rate: int, seconds: float | None = None
) -> Iterator[np.ndarray]:
    """Consecutive pieces (channel, sample), of any lengths -> consecutive stems (source, channel, sample).

    `seconds` is the length of a block: see `block_sizes`; 0 is one piece.
    Each block has spatial covariances of its own.
    """
    seconds = check_value("block seconds", seconds, NonNegative | None)
    pieces = iter(pieces)
    if (first := next(pieces, None)) is None:
        return

    def process(samples: np.ndarray) -> np.ndarray:
        return separator.stems(samples, sample_rate)

    yield from in_blocks(separator, process, itertools.chain([first], pieces), len(first), sample_rate, seconds)
