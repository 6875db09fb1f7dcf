"""LightningModules, losses, callbacks and the staged run. Importing a module registers its name."""

from lightning_sep.training.module import MODULES, SeparationModule
from lightning_sep.training.nugraha import NugrahaModule
from lightning_sep.training.tracking import WandbLog

__all__ = ["MODULES", "NugrahaModule", "SeparationModule", "WandbLog"]
