"""Where a run departs from Lightning's loops. They are private, which is why Lightning is held to one minor version."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.loops import _FitLoop, _TrainingEpochLoop

from lightning_sep.training.callbacks.checkpoints import ResumePoint


class _EpochLoop(_TrainingEpochLoop):
    def _broadcast_sigterm_tensor(self) -> None:
        """It would wait for the device at every batch. `StopOnSignal` does the job."""


class _ResumingLoop(_FitLoop):
    """Starts with the validation that was cut short, even if no step is left to take."""

    @property
    def _unvalidated_epoch(self) -> int | None:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return next((each.unvalidated_epoch for each in callbacks if isinstance(each, ResumePoint)), None)

    @property
    def skip(self) -> bool:
        return super().skip and self._unvalidated_epoch is None

    def on_run_start(self) -> None:
        super().on_run_start()
        if (epoch := self._unvalidated_epoch) is None:
            return
        trainer, validation = self.trainer, self.epoch_loop.val_loop
        progress: Any = self.epoch_progress.current
        trainer.should_stop = self.done
        upcoming = progress.processed
        progress.processed = progress.completed = epoch  # which is logged
        trainer.validating, validation.restarting = True, False
        validation.run()
        trainer.training = True
        progress.processed = progress.completed = upcoming


def adjust(trainer: Trainer) -> Trainer:
    trainer.fit_loop.__class__, trainer.fit_loop.epoch_loop.__class__ = _ResumingLoop, _EpochLoop
    # Lightning's SIGTERM handler starts a collective that the other ranks do not expect.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer
