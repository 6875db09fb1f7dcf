"""What the tracking services show of a validation."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lightning_sep.training.callbacks.scores import SeparationScores


def track_table(scores: SeparationScores, sources: list[str]) -> tuple[list[str], list[list[Any]]]:
    """Columns, and a row for each track and source."""
    names = list(scores.tracks[0][1])
    rows = [
        [track, source, *(None if np.isnan(value := found[name][index]) else value for name in names)]
        for track, found in scores.tracks
        for index, source in enumerate(sources)
    ]
    return ["track", "source", *names], rows


def examples(scores: SeparationScores, sample_rate: int) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """(key, track, up to two channels at one gain per track, their spectrogram as RGB)"""
    from lightning_sep.reporting.plots import spectrogram  # Matplotlib is slow to import

    for number, (track, clips) in enumerate(scores.clips):
        gain = 0.8 / max(np.abs(clips["mixture"]).max(), 1e-9)
        for role, clip in clips.items():
            clip = np.clip(gain * clip[:2], -1, 1)
            yield f"{number}/{role}", track, clip, spectrogram(clip, sample_rate)
