"""Noticing a network whose output ReLUs have been switched off for good."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_sep.errors import warn


class DeadOutputs(Callback):
    """Warns once if most outputs (a source's bin) are zero in every validation frame. It adds no pass of its own."""

    def __init__(self, network: torch.nn.Module) -> None:
        self.network, self._told = network, False
        self._alive: Tensor | None = None

    def _note(self, network: torch.nn.Module, inputs: Any, psd: Any) -> None:
        if isinstance(psd, Tensor) and psd.ndim == 4 and psd.is_floating_point():
            alive = (psd > 0).any(dim=3).any(dim=0)
            self._alive = alive if self._alive is None else alive | self._alive

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._alive, self._hook = None, self.network.register_forward_hook(self._note)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hook.remove()
        if self._alive is None or self._told or (dead := 1 - float(self._alive.float().mean())) <= 0.5:
            return
        self._told = True
        settings = getattr(self.network, "settings", {})
        advice = next(
            (f"set {key}=true for it, or " for key in ("open_output", "open_masks") if settings.get(key) is False), ""
        )
        warn(
            f"step {trainer.global_step}: {dead:.0%} of the network's outputs are zero throughout validation, and get "
            f"no gradient; {advice}lower the learning rate"
        )
