"""A fine-tune's validation scores before and after: once, on all ranks' devices, and kept in the run directory."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from lightning_sep.data.datamodule import SeparationDataModule
from lightning_sep.errors import warn
from lightning_sep.files import write_text
from lightning_sep.metrics.permutation import best_order, reordered, unlikeness
from lightning_sep.metrics.ratios import si_sdr, track_sdr
from lightning_sep.metrics.statistics import median
from lightning_sep.progress import progress
from lightning_sep.runs.saved import read_mapping
from lightning_sep.runs.tuning import describe_scores, shortfall
from lightning_sep.separation.chain import Separator
from lightning_sep.training.cluster import gather, is_first_rank, say
from lightning_sep.training.modules.batches import alike, context_of, with_context
from lightning_sep.training.signals import Signals


def validation_sdr(
    separator: Separator, data: SeparationDataModule, trainer: Trainer | None = None, invariant: bool = False
) -> dict[str, float]:
    """Each source's median whole-track SDR, or SI-SDR. With a `trainer`, all ranks call this and share the tracks."""
    rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
    batches = progress(data.validation_batches(rank, ranks), "Validating", len(data.valid_tracks[rank::ranks]))
    scores = []
    for batch in batches:
        heard, sources = with_context(separator, batch), batch["sources"]
        stems = separator.stems(heard["mixture"][0], data.sample_rate, context_of(separator, heard), seconds=None)
        found, sources = alike(separator, torch.from_numpy(stems)[None, ..., -sources.shape[-1] :], sources)
        if separator.movable:
            found = reordered(found, best_order(found, sources, unlikeness, separator.movable))
        scores.append((si_sdr if invariant else track_sdr)(sources[0], found[0]).tolist())
    scores = [track for part in gather(trainer, scores) for track in part] if trainer else scores
    return dict(zip(data.sources, median(np.array(scores), axis=0).tolist(), strict=True))


class BeforeAndAfter(Callback):
    """`start` is the chain that the run starts from, or None if it has been trained on already."""

    def __init__(
        self,
        path: Path,
        data: SeparationDataModule,
        start: Separator | None,
        new: Sequence[str],
        signals: Signals,
        invariant: bool = False,
    ) -> None:
        self.path, self.data, self.start, self.new = path, data, start, new
        self.signals, self.invariant = signals, invariant
        self._fitting: Trainer | None = None
        self.device = torch.device("cpu")  # without a trainer

    def _kept(self) -> dict[str, dict[str, float]]:
        return read_mapping(self.path)

    def _score(self, when: str, separator: Separator, trainer: Trainer | None) -> None:
        device = trainer.strategy.root_device if trainer else self.device
        with self.signals.interruptible(f"stopped in the validation {when} fine-tuning"):
            scores = validation_sdr(separator.to(device), self.data, trainer, self.invariant)
        if is_first_rank():
            write_text(self.path, json.dumps({**self._kept(), when: scores}, indent=2) + "\n")

    def show(self, when: str) -> None:
        if scores := self._kept().get(when):
            say(describe_scores(when, scores, self.new if when == "before" else (), self.invariant, self.data.remixed))

    def warn_of_shortfall(self, leave_out: Sequence[str]) -> None:
        if found := shortfall(self._kept(), leave_out):
            unsure = "that is the agreement with the parent's labels, so only references can tell which is better"
            advice = "try a lower optimizer.lr, more audio or optimizer.freeze"
            warn(f"this fine-tune {found}; {unsure if self.data.remixed else advice}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        start, self.start, self._fitting = self.start, None, trainer
        # The first rank decides, since the others may see its files late.
        if trainer.strategy.broadcast(start is not None and not trainer.ckpt_path and "before" not in self._kept()):
            assert start is not None
            self._score("before", start, trainer)
            self.show("before")

    def conclude(self, separator: Separator) -> None:
        """Call on every rank. If no stage was trained this time, the scores that were kept still hold."""
        if self._fitting is not None:
            self._score("after", separator, self._fitting)
        elif is_first_rank() and "after" not in self._kept():  # it was stopped here the last time
            self._score("after", separator, None)
