"""Keeping a run's log and messages in step with a stage."""

from typing import Any

from lightning import Callback, LightningModule, Trainer

from lightning_sep.training.callbacks.scores import SeparationScores
from lightning_sep.training.tracking.log import RunLog


class StageProgress(Callback):
    """Tells the log where the run is. Without a progress bar, prints a line for each validation."""

    def __init__(self, log: RunLog, name: str, first_step: int, scores: SeparationScores) -> None:
        self.run_log, self.name, self.first_step = log, name, first_step
        self.scores = scores

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.run_log.begin_stage(self.name, self.first_step, trainer.global_step)
        if trainer.ckpt_path:
            trainer.print(f"  resumed at step {trainer.global_step}", flush=True)
        elif pl_module.needs_statistics():  # type: ignore[operator]
            trainer.print("  fitting the input statistics", flush=True)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.run_log.stage_step = trainer.global_step

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        separator: Any = pl_module.separator
        self.run_log.log_validation(self.scores, separator.sources, separator.sample_rate, trainer.should_stop)
        if trainer.progress_bar_callback is None:
            values = "  ".join(f"{name} {value:.4g}" for name, value in trainer.progress_bar_metrics.items())
            trainer.print(f"  step {trainer.global_step}  {values}", flush=True)
