"""What `separate` runs on each recording: a model, or a spatial stage on another tool's stems."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_sep.cli.inputs import Audio, Recording
from lightning_sep.cli.model import spatial_settings
from lightning_sep.data.layouts.listing import MIXTURE, audio_by_name
from lightning_sep.errors import LightningSepError, nearest_path
from lightning_sep.overrides import parse
from lightning_sep.separation import estimates
from lightning_sep.separation.blocks import separate_blocks
from lightning_sep.separation.chain import Separator
from lightning_sep.spatial import SPATIAL_STAGES, SpatialStage


class FromModel:
    def __init__(self, separator: Separator) -> None:
        self.separator, self.front_end = separator, separator.front_end
        self._told_of_rate = False

    def files(self, recording: Recording) -> list[Path]:
        return []

    def sources(self, recording: Recording) -> list[str]:
        return self.separator.sources

    def stems(self, recording: Recording, audio: Audio, seconds: float | None) -> Iterator[np.ndarray]:
        if audio.sample_rate > (own := self.separator.sample_rate) and not self._told_of_rate:
            shared = f"what lies above {own / 2000:g} kHz is shared among the stems, not separated"
            print(f"The model works at {own / 1000:g} kHz, and the input has {audio.sample_rate / 1000:g}: {shared}")
            self._told_of_rate = True
        blocks = separate_blocks(self.separator, audio.blocks, audio.sample_rate, seconds)
        with self.separator.after_context(audio.context / audio.sample_rate):
            first = list(itertools.islice(blocks, 1))
        while first:  # so that it is not kept
            yield first.pop()
        yield from blocks


class FromEstimates:
    """Reads `<folder>/<input name>/<source>.<ext>`."""

    front_end = None

    def __init__(self, folder: Path, overrides: Sequence[str], device: str) -> None:
        if not folder.is_dir():
            raise LightningSepError(f"{folder}: no such folder of estimates{nearest_path(folder)}")
        self.folder, self.device = folder, device
        self.spatial: dict[str, Any] = spatial_settings(estimates.DEFAULT_STAGE, parse(overrides))
        self._stage(16000)  # a wrong setting is one error, not one per file

    def _stage(self, sample_rate: int) -> SpatialStage:
        return SPATIAL_STAGES.build(self.spatial, sample_rate=sample_rate, hop=estimates.stft_for(sample_rate).hop)

    def files(self, recording: Recording) -> list[Path]:
        folder = self.folder / recording.name
        found = audio_by_name(folder) if folder.is_dir() else {}
        if not (paths := [path for name, path in found.items() if name.casefold() != MIXTURE]):
            raise LightningSepError(f"{folder}: holds no estimates of {recording.path}; expected <source>.wav there")
        # The stages that fit a model of their own take the last source for the noise.
        return sorted(paths, key=lambda path: path.stem.casefold() == "noise")

    def sources(self, recording: Recording) -> list[str]:
        return estimates.with_remainder([path.stem for path in self.files(recording)])

    def stems(self, recording: Recording, audio: Audio, seconds: float | None) -> Iterator[np.ndarray]:
        if audio.context:
            raise LightningSepError("data.chime.context_seconds: the estimates do not cover the context")
        rate = audio.sample_rate
        return estimates.filter_files(
            audio.blocks, self.files(recording), rate, self._stage(rate), seconds, self.device
        )
