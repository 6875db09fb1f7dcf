"""Matching sources that come in no fixed order."""

from collections.abc import Callable

import torch
from torch import Tensor


def log_error(first: Tensor, second: Tensor) -> Tensor:
    """(batch, ...) twice -> (batch,). The order with the least sum of these has the best mean SDR."""
    return (torch.linalg.vector_norm((first - second).flatten(1), dim=1) + 1e-20).log()


@torch.no_grad()
def best_order(movable: Tensor, fixed: Tensor, cost: Callable[[Tensor, Tensor], Tensor] = log_error) -> Tensor:
    """(batch, source, ...) twice -> for each of `fixed` the index of its partner in `movable`, (batch, source)."""
    from torchmetrics.functional.audio import permutation_invariant_training  # slow to import

    def finite(first: Tensor, second: Tensor) -> Tensor:  # the search refuses NaN, which is reported elsewhere
        return cost(first, second).nan_to_num(0.0, 1e30, -1e30)

    return permutation_invariant_training(movable, fixed, finite, eval_func="min")[1]


def reordered(signals: Tensor, order: Tensor) -> Tensor:
    """(batch, source, ...) in the order that `best_order` gave."""
    return signals[torch.arange(len(signals), device=signals.device)[:, None], order.to(signals.device)]
