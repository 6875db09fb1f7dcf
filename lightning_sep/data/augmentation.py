"""Settings and random draws of the augmentations."""

from typing import Annotated

import numpy as np
from pydantic import Field

from lightning_sep.settings import Fraction, NonNegative, checked


class Augmentation:
    """All off by default.

    Args:
        gain_db: each source's gain is uniform within ± this.
        channel_swap: the chance that a source's channels are reversed.
        remix: the chance that each source of an excerpt comes from a song and place of its own.
        semitones: pitch and speed change together, uniformly within ± this; per source in a remix.
    """

    @checked
    def __init__(
        self,
        gain_db: NonNegative = 0.0,
        channel_swap: Fraction = 0.0,
        remix: Fraction = 0.0,
        semitones: Annotated[float, Field(ge=0, le=24)] = 0.0,
    ) -> None:
        self.gain_db, self.channel_swap, self.remix, self.semitones = gain_db, channel_swap, remix, semitones

    def draw_speed(self, random: np.random.Generator) -> float:
        # In steps of 1%: the resampler designs its filter several times faster for a simple ratio.
        return round(2 ** (random.uniform(-self.semitones, self.semitones) / 12), 2)

    def apply(self, source: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Gain and channel swap for one source, (channel, sample)."""
        gain = 10 ** (random.uniform(-self.gain_db, self.gain_db) / 20)
        return gain * (source[::-1] if random.random() < self.channel_swap else source)
