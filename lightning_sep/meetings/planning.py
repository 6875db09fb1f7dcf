"""Dividing a meeting into blocks that are separated one at a time, and joining what comes of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_sep.meetings.meeting import Cut

_MARGIN = 8.0  # seconds on each side of a block's turns, from which their statistics come too
_LEAST = 45.0  # seconds in a block around a few turns, so that dereverberation has enough frames
_FADE = 0.5  # seconds that the pieces of a very long turn share
_SILENCE = 2**20  # samples at a time


@dataclass(frozen=True)
class Piece:
    """The samples of a turn from `start` to `stop`: all of them, unless the turn is too long for a block."""

    cut: Cut
    start: int
    stop: int


@dataclass(frozen=True)
class Block:
    start: int
    stop: int
    pieces: tuple[Piece, ...]


def _pieces(cut: Cut, most: int, shared: int) -> Iterator[Piece]:
    """Those of a long turn are half of the `most`, so that other talkers' turns fit in their blocks."""
    length = cut.stop - cut.start
    count = 1 if length <= most else math.ceil(length / (most // 2 - shared))
    for number in range(count):
        start, stop = (cut.start + length * each // count for each in (number, number + 1))
        yield Piece(cut, start, min(cut.stop, stop + shared))


def plan(cuts: Sequence[Cut], length: int, sample_rate: int, size: int) -> list[Block]:
    """Blocks of up to `size` samples in a recording of `length`. Each piece is in one, with a margin on both sides.

    They depend on nothing else, so any process, and any later run, gives a piece the same samples.
    """
    margin = min(round(_MARGIN * sample_rate), size // 4)
    most = length if length <= size else size - 2 * margin
    pieces = [piece for cut in cuts for piece in _pieces(cut, most, min(round(_FADE * sample_rate), most // 8))]
    left, blocks = sorted(pieces, key=lambda piece: (piece.start, piece.stop)), []
    while left:
        start = max(0, left[0].start - margin)
        limit = length if start + size >= length else start + size - margin
        own, left = [piece for piece in left if piece.stop <= limit], [piece for piece in left if piece.stop > limit]
        stop = min(length, max(piece.stop for piece in own) + margin)
        span = max(stop - start, min(round(_LEAST * sample_rate), size, length))
        start = max(0, min((start + stop - span) // 2, length - span))
        blocks.append(Block(start, start + span, tuple(own)))
    return blocks


def joined(pieces: Iterable[tuple[int, np.ndarray]], start: int, stop: int) -> Iterator[np.ndarray]:
    """Each piece's start and samples, in order of time -> consecutive samples from `start` to `stop`.

    There is silence between the pieces, and a cross-fade where one overlaps the end of another.
    """

    def silence(count: int) -> Iterator[np.ndarray]:
        return (np.zeros(min(_SILENCE, count - done), np.float32) for done in range(0, count, _SILENCE))

    held = np.zeros(0, np.float32)  # from `start` on
    for first, samples in pieces:
        if first + len(samples) <= start + len(held):
            continue
        yield held[: first - start]
        yield from silence(first - start - len(held))
        tail = held[first - start :]
        fade = np.sin(np.pi / 2 * (np.arange(len(tail), dtype=np.float32) + 0.5) / max(1, len(tail))) ** 2
        start, held = first, np.concatenate([tail + fade * (samples[: len(tail)] - tail), samples[len(tail) :]])
    yield held
    yield from silence(stop - start - len(held))
