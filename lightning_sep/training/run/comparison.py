"""A fine-tune's validation scores before and after: once, on all ranks' devices, and kept in the run directory."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from lightning import Callback, LightningModule, Trainer

from lightning_sep.data.datamodule import SeparationDataModule
from lightning_sep.files import read_text, write_text
from lightning_sep.metrics.ratios import track_sdr
from lightning_sep.metrics.statistics import median
from lightning_sep.progress import progress
from lightning_sep.separation.chain import Separator
from lightning_sep.training.cluster import gather, say


def validation_sdr(
    separator: Separator, data: SeparationDataModule, trainer: Trainer | None = None
) -> dict[str, float]:
    """The median whole-track SDR of each source. With a `trainer`, all its ranks call this and share the tracks."""
    rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
    scores = [
        track_sdr(batch["sources"][0].numpy(), separator.stems(batch["mixture"][0], data.sample_rate)).tolist()
        for batch in progress(data.validation_batches(rank, ranks), "Validating", len(data.valid_tracks[rank::ranks]))
    ]
    scores = [track for part in gather(trainer, scores) for track in part] if trainer else scores
    return dict(zip(data.sources, median(np.array(scores), axis=0).tolist(), strict=True))


def describe_scores(when: str, scores: dict[str, float], new: Sequence[str] = ()) -> str:
    values = ", ".join(f"{name}{' (new)' * (name in new)} {score:.2f}" for name, score in scores.items())
    return f"Validation SDR {when} (dB; whole track, median over tracks): {values}"


class BeforeAndAfter(Callback):
    """`start` is the chain that the run starts from, or None if it has been trained on already."""

    def __init__(self, path: Path, data: SeparationDataModule, start: Separator | None, new: Sequence[str]) -> None:
        self.path, self.data, self.start, self.new = path, data, start, new
        self._trainer: Trainer | None = None

    def _kept(self) -> dict[str, dict[str, float]]:
        return json.loads(read_text(self.path)) if self.path.is_file() else {}

    def _score(self, when: str, separator: Separator, trainer: Trainer) -> None:
        scores = validation_sdr(separator.to(trainer.strategy.root_device), self.data, trainer)
        if trainer.is_global_zero:
            write_text(self.path, json.dumps({**self._kept(), when: scores}, indent=2) + "\n")

    def show(self, when: str) -> None:
        if scores := self._kept().get(when):
            say(describe_scores(when, scores, self.new if when == "before" else ()))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        start, self.start, self._trainer = self.start, None, trainer
        # The first rank decides, since the others may see its files late.
        if trainer.strategy.broadcast(start is not None and not trainer.ckpt_path and "before" not in self._kept()):
            assert start is not None
            self._score("before", start, trainer)
            self.show("before")

    def conclude(self, separator: Separator) -> None:
        """Call on every rank. If no stage was trained this time, the scores that were kept still hold."""
        if self._trainer is not None:
            self._score("after", separator, self._trainer)
