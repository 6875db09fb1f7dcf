"""Training excerpts and validation tracks, as {"mixture": (channel, sample), "sources": (source, channel, sample)}."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from lightning_sep.data.augmentation import Augmentation
from lightning_sep.data.corpus import Track
from lightning_sep.data.reader import Reader

Batch = dict[str, Any]


class Excerpts(Dataset[Batch]):
    """Random excerpts. The key is (epoch, index), and with the seed it decides every draw."""

    def __init__(
        self, tracks: Sequence[Track], reader: Reader, length: int, size: int, augmentation: Augmentation, seed: int
    ) -> None:
        self.tracks, self.reader, self.augmentation = tracks, reader, augmentation
        self.length, self.size, self.seed = length, size, seed
        self._ends = np.cumsum([track.duration for track in tracks])

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: int | tuple[int, int]) -> Batch:
        epoch, index = key if isinstance(key, tuple) else (0, key)
        if not 0 <= index < self.size:
            raise IndexError(index)
        random = np.random.default_rng([self.seed, epoch, index])
        remix = random.random() < self.augmentation.remix
        sources, names = [], []
        for position, name in enumerate(self.tracks[0].sources):
            if remix or position == 0:
                track, start, speed = self._draw_place(random)
                names.append(f"{track.name} at {track.start + start:.2f} s")
            source = self.reader.read(track, track.sources[name], start, self.length, speed)
            sources.append(self.augmentation.apply(source, random))
        stacked = np.stack(sources)
        return {
            "mixture": torch.from_numpy(stacked.sum(axis=0)),
            "sources": torch.from_numpy(stacked),
            "name": " + ".join(names),
        }

    def _draw_place(self, random: np.random.Generator) -> tuple[Track, float, float]:
        """A track (in proportion to its duration), a start in it and a speed."""
        track = self.tracks[int(np.searchsorted(self._ends, random.uniform(0, self._ends[-1])))]
        speed = self.augmentation.draw_speed(random)
        room = track.duration - speed * self.length / self.reader.sample_rate
        return track, random.uniform(0, max(0, room)), speed


class WholeTracks(Dataset[Batch]):
    """One track per item, already with a batch axis. Past the last track come empty items; see `TrackSampler`."""

    def __init__(self, tracks: Sequence[Track], reader: Reader) -> None:
        self.tracks, self.reader = tracks, reader

    def __len__(self) -> int:
        return len(self.tracks)

    def __getitem__(self, index: int | None) -> Batch:
        if index is None:
            return {}
        track = self.tracks[index]
        length = max(1, round(track.duration * self.reader.sample_rate))
        sources = np.stack([self.reader.read(track, source, 0, length) for source in track.sources.values()])
        mixture = self.reader.read(track, ((track.mixture, 1.0),), 0, length) if track.mixture else sources.sum(axis=0)
        return {
            "mixture": torch.from_numpy(mixture)[None],
            "sources": torch.from_numpy(sources)[None],
            "name": [track.name],
        }
