"""Optimisers and learning-rate schedules by name."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from lightning_sep.errors import LightningSepError, first_line
from lightning_sep.settings import Registry, check_value
from lightning_sep.training.optimization.muon import Muon

OPTIMIZERS: Registry[Optimizer] = Registry("optimizer")
for _optimizer in (torch.optim.Adadelta, torch.optim.Adam, torch.optim.AdamW, torch.optim.SGD, Muon):
    OPTIMIZERS.register(_optimizer.__name__.lower())(_optimizer)

Schedule = Literal["constant", "cosine"]


def build_optimizer(
    parameters: Iterable[Any],
    settings: Mapping[str, Any],
    total_steps: Callable[[], float],
    fused: bool = False,
    epoch: Callable[[], int] = lambda: 0,
) -> tuple[Optimizer, LambdaLR]:
    """`settings` holds `name`, `schedule`, `warmup_steps`, `milestones` and any argument of that torch optimiser.

    The rate falls tenfold at each milestone, which is a number of epochs.
    """
    options = {key: value for key, value in settings.items() if key not in ("freeze", "rates", "lora")}
    schedule = check_value("optimizer.schedule", options.pop("schedule", "constant"), Schedule)
    warmup = options.pop("warmup_steps", 0)
    milestones = options.pop("milestones", None) or []
    if fused and options.get("name") in ("adam", "adamw"):
        options.setdefault("fused", True)  # several times faster on a CPU, but Lightning cannot clip it under autocast
    try:
        optimizer = OPTIMIZERS.build(options, params=parameters)
    except (TypeError, ValueError) as error:
        raise LightningSepError(f"optimizer: {first_line(error)}") from None
    total = total_steps() if schedule == "cosine" else math.inf
    if schedule == "cosine" and not 0 <= total < math.inf:
        raise LightningSepError("optimizer.schedule=cosine needs trainer.max_steps or trainer.max_epochs")
    warmup = min(warmup, total / 2)

    def factor(step: int) -> float:
        shape = min(1, (step + 1) / (warmup + 1)) * (1 + math.cos(math.pi * min(1, step / max(1, total)))) / 2
        return shape * 0.1 ** sum(epoch() >= milestone for milestone in milestones)

    return optimizer, LambdaLR(optimizer, factor)
