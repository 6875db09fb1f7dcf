"""No network: guided source separation's mixture model, which is told who speaks when."""

import torch
from torch import Tensor

from lightning_sep.devices import for_float64, needs_float64
from lightning_sep.errors import LightningSepError, some
from lightning_sep.networks.base import ESTIMATORS, Estimator
from lightning_sep.settings import Count, Positive, Size, checked
from lightning_sep.spatial import bands
from lightning_sep.spatial.array.spans import spans_of
from lightning_sep.spatial.compiled import calls_kernels
from lightning_sep.spatial.exchange import Context, Estimate
from lightning_sep.spatial.fitted.guided import guided_psd

_NO_TURNS = "the guided model has to be told who speaks when: give --turns FILE, or a Context with turns"


def _is_one_channel(signal: Tensor) -> bool:
    """Whether the channels of (channel, frame, frequency) that are not silent are all copies of one."""
    sample = for_float64(signal.detach()[..., :: max(1, signal.shape[-1] // 8)]).flatten(1).to(torch.complex128)
    live = sample[(sample != 0).any(dim=1)]
    live = live / live.norm(dim=1, keepdim=True)
    return len(live) > 0 and bool(((live @ live[0].conj()).abs() > 1 - 1e-10).all())


@ESTIMATORS.register("guided")
class GuidedMixtureModel(Estimator):
    """Tells the talkers apart by direction, at each frequency. It has no weights, and takes any talkers and any array.

    There is a class for each source. A talker's is active in their turns; the last source is the noise, which always
    is. A PSD is the class's posterior times the mixture's power. See `spatial.fitted.guided` for the model.

    Args:
        iterations: of the EM. With 0, those who are active get equal shares.
        segment_seconds: how long one set of directions holds.
        memory_seconds: audio this far from a segment counts 1/e as much for it. Less follows people who move, and more
            helps those who say little.
        backend: as for `WPE`.
    """

    any_sources = True

    @checked
    def __init__(
        self,
        sources: Size = 2,
        iterations: Count = 4,
        segment_seconds: Positive = 4.0,
        memory_seconds: Positive = 6.0,
        backend: bands.Backend = "auto",
    ) -> None:
        super().__init__()
        self.sources, self.iterations, self.backend = sources, iterations, backend
        self.segment_seconds, self.memory_seconds = segment_seconds, memory_seconds

    def forward(self, mixture: Tensor) -> Tensor:
        raise LightningSepError(_NO_TURNS)

    def first_estimate(self, mixture: Tensor, context: Context) -> Estimate:
        return Estimate(self._psd(mixture, context))

    @calls_kernels
    @needs_float64
    def _psd(self, mixture: Tensor, context: Context) -> Tensor:
        bands.check_mixture(mixture)
        if not context.turns:
            raise LightningSepError(_NO_TURNS)
        if strangers := sorted({turn.talker for turn in context.turns} - set(context.sources[:-1])):
            raise LightningSepError(f"the turns have talkers who are not among the sources: {some(strangers)}")
        if mixture.shape[1] == 1 or any(map(_is_one_channel, mixture.mT)):
            kind = "one channel" if mixture.shape[1] == 1 else "only one channel that is neither silent nor a copy"
            raise LightningSepError(f"the guided model tells talkers apart by direction, and this audio has {kind}")
        activity = torch.zeros(len(context.sources), mixture.shape[-1], dtype=torch.bool, device="cpu")
        activity[-1] = True
        for row, talker in zip(activity, context.sources[:-1], strict=False):
            for span in spans_of(talker, context, len(row)):
                row[span] = True
        rate = context.sample_rate / context.stft.hop
        settings = self.segment_seconds * rate, self.memory_seconds * rate, self.iterations, self.backend
        return bands.stacked([guided_psd(signal, activity, *settings) for signal in mixture.mT]).mT
