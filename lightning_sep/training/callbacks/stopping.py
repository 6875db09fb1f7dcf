"""Stopping all ranks together: on a signal, after a checkpoint; and on a loss that is not finite."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_sep.data.workers import STOP_SIGNALS
from lightning_sep.errors import Interrupted, RunStopped
from lightning_sep.training.callbacks.checkpoints import ResumePoint
from lightning_sep.training.cluster import gather, largest


class Signals:
    """Only notes a signal: saving from inside a handler could catch the weights halfway through an update."""

    def __init__(self) -> None:
        self.received = 0

    def _note(self, number: int, frame: Any) -> None:
        if number == self.received == signal.SIGINT:  # a second Ctrl-C will not wait
            raise Interrupted(number, "stopped at once")
        self.received = self.received or number

    def install(self) -> dict[int, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in STOP_SIGNALS}

    @contextmanager
    def noted(self) -> Iterator[None]:
        previous = self.install()
        try:
            yield
        except RuntimeError:
            if self.received:  # the same signal ended another rank first
                raise Interrupted(self.received, "stopped") from None
            raise
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


class StopOnSignal(Callback):
    """Also writes the checkpoints that are due by the clock, on which the ranks must agree. Comes after `resume`."""

    def __init__(self, signals: Signals, resume: ResumePoint) -> None:
        self.signals, self.resume = signals, resume

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signals.install()  # Lightning's SIGTERM handler starts a collective that the other ranks do not expect

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches:
            return
        number, due = divmod(largest(trainer, 2 * self.signals.received + self.resume.is_due), 2)
        if number or due:
            self.resume.save(trainer)
        if number:
            raise Interrupted(self.signals.received or number, f"saved at step {trainer.global_step}")


class StopOnNonFiniteLoss(Callback):
    """Stops before the weights are touched, and names the audio."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._index, self._names = batch_idx, batch["name"]

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        finite = bool(loss.isfinite())
        if not largest(trainer, int(not finite)):
            return
        rank, names = next(
            (rank, names) for rank, names in enumerate(gather(trainer, not finite and self._names)) if names
        )
        raise RunStopped(
            f"the loss is not finite at step {trainer.global_step} (epoch {trainer.current_epoch}, "
            f"batch {self._index}, rank {rank}); the last checkpoint is kept. The batch was: {'; '.join(names)}"
        )
