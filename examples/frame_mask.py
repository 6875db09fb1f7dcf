"""A network of one's own: a mask for each source from each frame of the mixture."""

from torch import Tensor, nn

from lightning_sep.networks import ESTIMATORS, Estimator


@ESTIMATORS.register("frame_mask")
class FrameMask(Estimator):
    def __init__(self, bins: int, sources: int, hidden_size: int = 64) -> None:
        super().__init__()
        self.hidden = nn.Linear(bins, hidden_size)
        self.output = nn.Linear(hidden_size, sources * bins)

    def forward(self, mixture: Tensor) -> Tensor:
        """Complex (batch, channel, frequency, frame) -> PSDs (batch, source, frequency, frame)."""
        power = mixture.abs().square().mean(1)
        masks = self.output(self.hidden(power.log1p().mT).relu()).mT.unflatten(1, (-1, power.shape[1]))
        return masks.softmax(1) * power[:, None]

    def source_axes(self) -> dict[str, int]:
        """The weights that have a block per source, and along which axis, so that fine-tuning can move heads."""
        return {"output.weight": 0, "output.bias": 0}
