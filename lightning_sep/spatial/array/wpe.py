"""Dereverberation by weighted prediction error: Nakatani et al. (2010), for all channels at once."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from lightning_sep.audio.stft import power
from lightning_sep.devices import needs_float64
from lightning_sep.errors import warn
from lightning_sep.settings import Size, checked
from lightning_sep.spatial import bands
from lightning_sep.spatial.bands import TINY, Backend
from lightning_sep.spatial.compiled import calls_kernels
from lightning_sep.spatial.exchange import Context
from lightning_sep.spatial.front import FRONT_STAGES, FrontStage, Prepared

# Floors under a frame's power. Without the second, rounding would lose all the other frames beside one sudden hush.
_OF_PEAK, _OF_PAST = 1e-10, 1e-6
_FADING = 3  # frames before digital silence, whose windows reach into it, have no weight either
_LOADING = 1e-11  # of the mean diagonal, for dead and duplicate channels
_FRAMES_EACH = 4  # for each coefficient. With fewer, the filter predicts the speech itself, and removes it


def audible_frames(signal: Tensor) -> int:
    """The frames of (channel, frame, frequency) that are not digital silence, which shows at any frequency."""
    return int((signal.detach()[..., :: max(1, signal.shape[-1] // 8)] != 0).any(dim=2).any(dim=0).sum())


def _delayed(x: Tensor, taps: int, delay: int) -> Tensor:
    """(frequency, channel, frame) -> (frequency, channel, tap, frame), zero before the first frame"""
    return nn.functional.pad(x, (delay + taps - 1, 0)).unfold(-1, x.shape[-1], 1)[:, :, :taps]


def _plain(signal: Tensor, given: Tensor | None = None, *, taps: int, delay: int, iterations: int) -> Tensor:
    dry = x = signal.permute(2, 0, 1).to(torch.complex128)
    past, powers = _delayed(x, taps, delay).flatten(1, 2), power(x).mean(dim=1, keepdim=True)
    recent = _delayed(powers, taps, delay).amax(dim=2)
    floor = torch.maximum(_OF_PEAK * powers.amax(dim=2, keepdim=True), _OF_PAST * recent).clamp_min(TINY)
    audible, identity = powers > TINY, torch.eye(past.shape[1], device=x.device)
    counted = nn.functional.pad(audible, (0, _FADING), value=True).unfold(-1, _FADING + 1, 1).all(dim=-1)
    for _ in range(iterations):
        weights = 1 / power(dry).mean(dim=1, keepdim=True).maximum(floor) if given is None else given.T[:, None]
        weighted = past * (weights * counted)
        covariance = weighted @ past.mH
        level = _LOADING * covariance.diagonal(dim1=1, dim2=2).real.mean(dim=1) + TINY
        filters = torch.linalg.solve_ex(covariance + level[:, None, None] * identity, weighted @ x.mH).result
        dry = x - filters.mH @ past
    return (dry * audible).permute(1, 2, 0).to(signal.dtype)


def dereverberate(
    signal: Tensor, taps: int, delay: int, iterations: int, backend: Backend, weights: Tensor | None = None
) -> Tensor:
    """complex (channel, frame, frequency), less what the frames `delay` to `delay + taps - 1` before predict of it.

    The prediction minimises Σₙ w |output|², where w is one over the last iteration's mean power over the channels, or
    else `weights`, real (frame, frequency). Digital silence has no weight, and stays silent.
    """
    if bands.takes_kernel(backend, signal, weights):
        from lightning_sep.spatial.array import wpe_kernel

        x = bands.single(signal)
        given, found = np.empty((0, 0), np.float32) if weights is None else bands.single(weights), np.empty_like(x)
        plan, guards = wpe_kernel.passes(taps, delay), (_OF_PEAK, _OF_PAST, _FADING)
        bands.run_kernel(wpe_kernel.run, x, given, found, plan, taps, delay, iterations, guards)
        return torch.from_numpy(found).to(signal.dtype)
    plain, size = partial(_plain, taps=taps, delay=delay, iterations=iterations), 16 * taps * signal[..., 0].numel()
    return bands.in_bands(plain, size, signal, *([] if weights is None else [weights]))


@FRONT_STAGES.register("wpe")
class WPE(FrontStage):
    """Removes late reverberation from every channel, by linear prediction from earlier frames of all channels.

    Args:
        taps: how many frames the prediction uses. With too little audio for them it uses fewer, and warns.
        delay: how many frames back the first of them lies. What arrives sooner is kept.
        iterations: how often the filter is fitted, each time with the power of the last output.
        backend: "auto" takes the Numba kernel, in single precision, on a CPU when no gradient is needed, and otherwise
            PyTorch's operations, in double precision.
    """

    key = "dereverberation"
    adds_up = False

    @checked
    def __init__(self, taps: Size = 10, delay: Size = 2, iterations: Size = 3, backend: Backend = "auto") -> None:
        self.taps, self.delay, self.iterations, self.backend = taps, delay, iterations, backend

    @calls_kernels
    @needs_float64
    def __call__(self, mixture: Tensor) -> Tensor:
        """complex (batch, channel, frequency, frame) -> the same, dereverberated"""
        bands.check_mixture(mixture)
        return bands.stacked([self._dereverberated(signal) for signal in mixture.mT]).mT

    def _dereverberated(self, signal: Tensor) -> Tensor:
        frames, channels = audible_frames(signal), len(signal)
        taps = min(self.taps, frames // (_FRAMES_EACH * channels))
        if frames and taps < self.taps:
            warn(
                f"too little audio for WPE's {self.taps} taps, which need {_FRAMES_EACH * channels * self.taps} frames "
                f"with {channels} channel{'s' * (channels > 1)}; " + ("it uses fewer" if taps else "it is left out")
            )
        return dereverberate(signal, taps, self.delay, self.iterations, self.backend) if taps else signal

    def prepare(self, mixture: Tensor, context: Context) -> Prepared:
        reverberant = mixture if context.reverberant is None else context.reverberant
        return Prepared(self(mixture), replace(context, reverberant=reverberant))
