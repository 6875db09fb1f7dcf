"""Reading stretches of tracks at one sample rate and channel count."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_sep.audio.convert import fit_channels, fit_length, resample
from lightning_sep.audio.io import check_finite
from lightning_sep.data.cache import DecodeCache
from lightning_sep.data.corpus import Source, Track


@dataclass(frozen=True)
class Reader:
    sample_rate: int
    channels: int
    cache: DecodeCache

    def read(self, track: Track, source: Source, start: float, length: int, speed: float = 1.0) -> np.ndarray:
        """(channel, `length`) from `start` seconds into the track, played at `speed`; zeros past the track's end."""
        track.prepare()
        total = np.zeros((self.channels, length), np.float32)
        for file, sign in source:
            rate = file.sample_rate
            first = round((track.start + start) * rate)
            available = round((track.start + track.duration) * rate) - first
            count = min(available, math.ceil(length * speed * rate / self.sample_rate))
            samples = check_finite(file.path, self.cache.read(file, first, max(0, count)))
            if samples.size:
                samples = resample(samples, rate * speed, self.sample_rate)
                total += sign * fit_channels(fit_length(samples, length), self.channels)
        return total
