"""LightningModules, losses, callbacks and the staged run. Importing a module registers its name."""

from lightning_sep.training.cnn_autoencoder import CNNAutoencoderModule
from lightning_sep.training.end_to_end import EndToEndModule
from lightning_sep.training.grais import GraisModule
from lightning_sep.training.mad_twinnet import MaDTwinNetModule
from lightning_sep.training.module import MODULES, SeparationModule
from lightning_sep.training.nugraha import NugrahaModule
from lightning_sep.training.tracking import WandbLog

__all__ = [
    "MODULES",
    "CNNAutoencoderModule",
    "EndToEndModule",
    "GraisModule",
    "MaDTwinNetModule",
    "NugrahaModule",
    "SeparationModule",
    "WandbLog",
]
