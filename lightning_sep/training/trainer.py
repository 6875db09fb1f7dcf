"""Lightning's Trainer, as a run sets it up for each stage."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger

from lightning_sep.errors import LightningSepError, first_line
from lightning_sep.training.checkpoints import AtomicCheckpointIO, mode_of
from lightning_sep.training.schema import Config

# Lightning's advice about things that a run does on purpose.
_EXPECTED_WARNINGS = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*module.s. in eval mode",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*were present in the checkpoint|Be aware that when using `ckpt_path`",
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Leave out the banners and tips that Lightning would print for every stage."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        except MisconfigurationException as error:
            raise LightningSepError(f"trainer: {first_line(error)}") from None
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def build_trainer(config: Config, folder: Path, callbacks: Sequence[Callback], logger: Logger) -> Trainer:
    callbacks = list(callbacks)
    stopping = config["early_stopping"]
    if stopping.get("patience"):
        callbacks.append(EarlyStopping(**stopping, mode=mode_of(stopping["monitor"]), check_on_train_epoch_end=False))
    try:
        return Trainer(
            **{"enable_progress_bar": sys.stdout.isatty(), **config["trainer"]},
            default_root_dir=folder,
            callbacks=callbacks,
            logger=logger,
            plugins=[AtomicCheckpointIO()],
        )
    except (ValueError, TypeError, RuntimeError) as error:
        raise LightningSepError(f"trainer: {first_line(error)}") from None
