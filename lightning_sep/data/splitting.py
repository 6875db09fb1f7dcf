"""Setting validation audio aside."""

import hashlib
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lightning_sep.data.track import Track


def chance(track: Track) -> float:
    """A number in [0, 1) fixed by the name, so that runs with different seeds validate on the same audio."""
    return int.from_bytes(hashlib.sha256(track.name.encode(errors="surrogateescape")).digest()[:6]) / 2**48


def split_by_song(tracks: Sequence[Track], fraction: float) -> tuple[list[Track], list[Track]]:
    """Training and validation songs, at least one of each."""
    count = min(len(tracks) - 1, max(1, round(fraction * len(tracks))))
    held = {track.name for track in sorted(tracks, key=chance)[:count]}
    return [track for track in tracks if track.name not in held], [track for track in tracks if track.name in held]


def split_within_songs(tracks: Sequence[Track], fraction: float) -> tuple[list[Track], list[Track]]:
    """One stretch of every song for validation, and what lies before and after it for training (section 1.4.3).

    The paper draws single frames, whose context would overlap the training frames. Stretches start at multiples of
    their own length, so no sliver is left to train on.
    """
    train: list[Track] = []
    valid: list[Track] = []
    for track in tracks:
        length = fraction * track.duration
        start = length * int(chance(track) * int(1 / fraction))
        valid.append(track.part(start, length))
        rest = [track.part(0, start), track.part(start + length, track.duration - start - length)]
        train.extend(part for part in rest if part.duration > 1e-6)
    return train, valid


def share_out(tracks: Sequence[Track], shares: Sequence[float]) -> list[list[Track]]:
    """Disjoint sets of songs in proportion to `shares`. With too few songs, each is cut in those proportions."""
    edges = np.cumsum([0, *shares]) / sum(shares)
    names = list(dict.fromkeys(track.name for track in sorted(tracks, key=chance)))
    groups = [set(names[round(low * len(names)) : round(high * len(names))]) for low, high in pairwise(edges)]
    if all(groups):
        return [[track for track in tracks if track.name in group] for group in groups]
    return [[t.part(low * t.duration, (high - low) * t.duration) for t in tracks] for low, high in pairwise(edges)]


def middle(track: Track, seconds: float | None) -> Track:
    """At most `seconds` from the middle of a track, where most sources play."""
    if seconds is None or seconds >= track.duration:
        return track
    return track.part((track.duration - seconds) / 2, seconds)
