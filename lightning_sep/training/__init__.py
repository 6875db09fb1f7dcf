"""LightningModules, losses, callbacks and the staged run. Importing a module registers its name."""

from lightning_sep.training.modules.base import MODULES, SeparationModule
from lightning_sep.training.modules.cnn_autoencoder import CNNAutoencoderModule
from lightning_sep.training.modules.end_to_end import EndToEndModule
from lightning_sep.training.modules.grais import GraisModule
from lightning_sep.training.modules.mad_twinnet import MaDTwinNetModule
from lightning_sep.training.modules.nmf_baseline import NMFBaselineModule
from lightning_sep.training.modules.nugraha import NugrahaModule
from lightning_sep.training.tracking.tensorboard_log import TensorBoardLog
from lightning_sep.training.tracking.wandb_log import WandbLog

__all__ = [
    "MODULES",
    "CNNAutoencoderModule",
    "EndToEndModule",
    "GraisModule",
    "MaDTwinNetModule",
    "NMFBaselineModule",
    "NugrahaModule",
    "SeparationModule",
    "TensorBoardLog",
    "WandbLog",
]
