"""A network of one's own that hears every microphone, and answers at the reference microphone alone."""

import torch
from torch import Tensor, nn

from lightning_sep.networks import ESTIMATORS, ComplexEstimator


@ESTIMATORS.register("array_mask")
class ArrayMask(ComplexEstimator):
    def __init__(self, sources: int, channels: int, reference: int = 1, hidden_size: int = 32) -> None:
        super().__init__()
        self.index = reference - 1
        self.hidden = nn.Conv2d(2 * channels, hidden_size, 5, padding=2)
        self.output = nn.Conv2d(hidden_size, sources, 3, padding=1)

    def images(self, mixture: Tensor) -> Tensor:
        """Complex (batch, channel, frequency, frame) -> complex (batch, source, 1, frequency, frame)."""
        own = mixture[:, self.index, None]
        phases = (mixture * own.conj()).sgn()  # each microphone's, relative to the reference
        masks = self.output(self.hidden(torch.cat([phases.real, phases.imag], dim=1)).relu()).softmax(dim=1)
        return (masks * own)[:, :, None]

    def source_axes(self) -> dict[str, int]:
        return {"output.weight": 0, "output.bias": 0}
