"""Training DNN_0 and DNN_l (Nugraha et al., section 1.4.1)."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, cast

import torch
from torch import Tensor

from lightning_sep.data.datasets import Batch
from lightning_sep.errors import LightningSepError
from lightning_sep.networks.dnn import SupervectorNetwork, magnitude, mixture_spectrum
from lightning_sep.separation.chain import Separator
from lightning_sep.settings import NonNegative, Size, checked
from lightning_sep.training import costs
from lightning_sep.training.module import MODULES, SeparationModule


@MODULES.register("nugraha")
class NugrahaModule(SeparationModule):
    """DNN_0 when `part` is the estimator; otherwise DNN_l, on the spatial stage's output for the networks before it.

    Args:
        cost: Itakura-Saito, Kullback-Leibler, Cauchy, phase-sensitive or mean squared error.
        l2: λ of the weight penalty (1.16).
        frames_per_excerpt: train on this many evenly spaced frames of each excerpt, or on all. The whole excerpt still
            gives the context, the EM's covariances and the targets' R̃.
        statistics_frames: fit the PCA on about this many frames at most.
    """

    @checked
    def __init__(
        self,
        separator: Separator | dict[str, Any],
        part: int = -1,
        optimizer: dict[str, Any] | None = None,
        cost: Literal["is", "kl", "cauchy", "ps", "mse"] = "mse",
        l2: NonNegative = 1e-5,
        frames_per_excerpt: Size | None = None,
        statistics_frames: Size = 100_000,
    ) -> None:
        super().__init__(separator, part, optimizer)
        if not isinstance(self.network, SupervectorNetwork):
            raise LightningSepError(f"the nugraha module trains 'dnn' networks, not {type(self.network).__name__}")
        self.cost, self.l2 = cost, l2
        self.frames_per_excerpt, self.statistics_frames = frames_per_excerpt, statistics_frames

    @property
    def dnn(self) -> SupervectorNetwork:
        return cast(SupervectorNetwork, self.network)

    @torch.no_grad()
    def inputs(self, mixture: Tensor) -> tuple[Tensor, Tensor]:
        """√z_x or √z_j in units of the network's level, (batch, 1 or source, frequency, frame), and that level."""
        if self.part == 0:
            spectra = mixture_spectrum(mixture)
        else:
            psd, covariance = self.separator.estimate(mixture, refiners=self.part - 1)
            result = self.separator.spatial.run(mixture, psd, spatial_covariance=covariance, images=False, spectra=True)
            spectra = cast(Tensor, result.spectra)
        level = self.dnn.level(mixture)
        return magnitude(spectra) / level, level

    def loss(self, batch: Batch) -> Tensor:
        mixture, images = self.separator.stft(batch["mixture"]), self.separator.stft(batch["sources"])
        inputs, level = self.inputs(mixture)
        total = mixture.shape[-1]
        count = min(total, self.frames_per_excerpt or total) if self.training else total
        frames = (2 * torch.arange(count, device=mixture.device) + 1) * total // (2 * count)
        estimate, level = self.dnn.magnitudes(inputs, frames), level[..., frames]
        if self.cost == "ps":
            # The mean over channels is the delay-and-sum output for aligned channels.
            summed = mixture[..., frames].mean(dim=1, keepdim=True)
            return costs.phase_sensitive(estimate, summed / level, images[..., frames].mean(dim=2) / level)
        return costs.MAGNITUDE_COSTS[self.cost](estimate, costs.target_magnitudes(images, frames) / level)

    def penalty(self) -> Tensor | float:
        return self.l2 * costs.weight_penalty(self.dnn) if self.l2 else 0.0

    def needs_statistics(self) -> bool:
        # Fitting again rewrites the first layer, so a frozen one keeps the statistics it was trained with.
        return not self.dnn.whitening.fitted and all(weight.requires_grad for weight in self.dnn.hidden[0].parameters())

    def fit_statistics(self, batches: Iterable[Batch]) -> None:
        def inputs() -> Iterator[Tensor]:
            seen = 0
            for batch in batches:
                magnitudes, _ = self.inputs(self.separator.stft(batch["mixture"]))
                yield magnitudes
                seen += len(magnitudes) * magnitudes.shape[-1]
                if seen >= self.statistics_frames:
                    return

        self.dnn.fit(inputs())
