"""The frames in which each source speaks."""

import math
from collections.abc import Iterable

from lightning_sep.spatial.exchange import Context


def merged(spans: Iterable[slice]) -> list[slice]:
    """In order, with those that overlap joined and the empty ones left out."""
    found: list[slice] = []
    for span in sorted(spans, key=lambda each: each.start):
        if found and span.start < found[-1].stop:
            found[-1] = slice(found[-1].start, max(found[-1].stop, span.stop))
        elif span.start < span.stop:
            found.append(span)
    return found


def spans_of(talker: str, context: Context, frames: int) -> list[slice]:
    """The runs of frames whose windows reach into the talker's turns. They hold all of those turns' samples."""
    hop, reach, rate = context.stft.hop, context.stft.window_size / 2, context.sample_rate
    turns = [turn for turn in context.turns if turn.talker == talker and turn.end > max(turn.start, 0)]
    edges = (((turn.start * rate - reach) / hop, (turn.end * rate + reach) / hop) for turn in turns)
    return merged(slice(max(0, math.floor(first) + 1), math.ceil(min(frames, last))) for first, last in edges)
