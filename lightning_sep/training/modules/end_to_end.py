"""Training any network on the chain's own output, with gradients through the spatial stage."""

from typing import Any, Literal, cast

import torch
from torch import Tensor

from lightning_sep.data.datasets import Batch
from lightning_sep.errors import LightningSepError
from lightning_sep.metrics.permutation import best_order, reordered
from lightning_sep.separation.chain import Separator
from lightning_sep.settings import Positive, checked
from lightning_sep.spatial import DirectEstimates
from lightning_sep.training.modules.base import MODULES, SeparationModule
from lightning_sep.training.modules.batches import as_given


def negative_sdr(estimates: Tensor, targets: Tensor, mixture: Tensor, floor: float) -> Tensor:
    """The mean over items and sources of 10 log10((‖ŝ - s‖² + τ) / (‖s‖² + τ)), with τ = `floor` ‖x‖².

    Real (batch, source, ...) twice, and (batch, ...). τ keeps silent and solved sources from ruling the gradient.
    """
    least = floor * mixture.flatten(1).square().sum(dim=1, keepdim=True) + 1e-20
    error, signal = (part.flatten(2).square().sum(dim=2) + least for part in (estimates - targets, targets))
    return 10 * (error / signal).log10().mean()


def relative_l1(estimates: Tensor, targets: Tensor, mixture: Tensor) -> Tensor:
    """The mean over items and sources of ‖ŝ - s‖₁ / ‖x‖₁; shapes as in `negative_sdr`."""
    scale = mixture.flatten(1).abs().sum(dim=1, keepdim=True) + 1e-10
    return ((estimates - targets).flatten(2).abs().sum(dim=2) / scale).mean()


@MODULES.register("end_to_end")
class EndToEndModule(SeparationModule):
    """A loss on the separated sources, for an estimator or a refiner of any kind.

    Args:
        through_spatial: separate with the chain's spatial stage. Otherwise the network's own complex estimates are
            scored, or the Wiener mask of its PSDs.
        domain: compare `waveform`s, the complex `images`, or `both`, as Luo and Yu do.
        cost, floor: `negative_sdr` with its floor, or `relative_l1`.
        permute: take the order of sources with the least cost, for each item.
    """

    takes_groups = True

    @checked
    def __init__(
        self,
        separator: Separator | dict[str, Any],
        part: int = -1,
        optimizer: dict[str, Any] | None = None,
        through_spatial: bool = True,
        domain: Literal["waveform", "images", "both"] = "waveform",
        cost: Literal["sdr", "l1"] = "sdr",
        floor: Positive = 0.01,
        permute: bool = False,
    ) -> None:
        super().__init__(separator, part, optimizer)
        self.permute = permute
        if through_spatial and not self.separator.spatial.differentiable:
            raise LightningSepError(
                f"{type(self.separator.spatial).__name__} passes no gradient; set model.module.through_spatial=false"
            )
        self.through_spatial, self.domain, self.cost, self.floor = through_spatial, domain, cost, floor

    def in_best_order(self, batch: Batch) -> Batch:
        """`_compare` finds the order, from the outputs that it has anyway."""
        return batch

    def _compare(self, *signals: Tensor) -> Tensor:
        estimates, targets, mixture = (torch.view_as_real(s) if s.is_complex() else s for s in signals)
        if self.permute:
            least = self.floor * mixture.flatten(1).square().sum(dim=1) + 1e-20

            def cost(first: Tensor, second: Tensor) -> Tensor:
                error = (first - second).flatten(1)
                return error.abs().sum(dim=1) if self.cost == "l1" else (error.square().sum(dim=1) + least).log()

            targets = reordered(targets, best_order(targets, estimates, cost))
        if self.cost == "l1":
            return relative_l1(estimates, targets, mixture)
        return negative_sdr(estimates, targets, mixture, self.floor)

    def loss(self, batch: Batch) -> Tensor:
        separator, waveform, network = self.separator, batch["mixture"], cast(Any, self.network)
        direct = separator.is_direct or not (self.through_spatial or separator.front_stages)
        if getattr(network, "hears_waveforms", False) and direct and self.domain == "waveform" and self.training:
            return self._compare(separator.grouped(network.waveforms(waveform)), batch["sources"], waveform)
        passed = self.chain_pass(batch)
        if self.through_spatial:
            filtered = passed.filtered(passed.after(self.part))
        else:
            filtered = passed.filtered(passed.after(self.part) if self.part else passed.first, DirectEstimates())
        losses = []
        if self.domain != "images":
            targets, mixture = (as_given(separator, each) for each in (batch["sources"], waveform))
            losses.append(self._compare(passed.waveforms(filtered), targets, mixture))
        if self.domain != "waveform":
            targets = separator.stft(batch["sources"])
            targets = passed.alignment.apply(targets) if passed.alignment else targets
            signals = separator.grouped(cast(Tensor, filtered.images)), targets, passed.mixture[:, None]
            losses.append(self._compare(*map(passed.at_reference, signals)))
        return torch.stack(losses).sum()
