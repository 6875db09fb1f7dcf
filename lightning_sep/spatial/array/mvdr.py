"""The MVDR beamformer of Souden et al. (2010), and its convolutional form as Boeddeker et al. (2020) factor it."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from lightning_sep.audio.stft import power
from lightning_sep.devices import needs_float64
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.settings import Count, Fraction, NonNegative, Positive, Size, checked
from lightning_sep.spatial import bands, hermitian
from lightning_sep.spatial.array.spans import merged, spans_of
from lightning_sep.spatial.array.wpe import audible_frames, dereverberate
from lightning_sep.spatial.bands import TINY, Backend
from lightning_sep.spatial.compiled import calls_kernels
from lightning_sep.spatial.exchange import Context, Estimate
from lightning_sep.spatial.stage import SPATIAL_STAGES, SpatialResult, SpatialStage, check_inputs

_LOADING = 1e-6  # of N's mean diagonal: a little above single precision's rounding error
_LEAST_REST = 0.01  # of each bin counts as interference, so that N exists where the source is alone
_LEAST_SHARE = 0.35  # for the source's power. With less, the bins of other talkers would outweigh its own
_FRAMES_EACH = 10  # that a source needs for each coefficient of a dereverberation filter of its own


def _plain_covariances(signal: Tensor, weights: Tensor) -> Tensor:
    x = signal.permute(2, 0, 1).to(torch.complex128)
    return ((x * weights.mT[:, :, None]) @ x.mH).permute(0, 2, 3, 1)


def covariances(signal: Tensor, span: slice, weights: Tensor, backend: Backend) -> Tensor:
    """Σₙ w xxᴴ over a span of (channel, frame, frequency), for weights (weight, frame of the span, frequency).

    Returns complex128 (weight, frequency, channel, channel).
    """
    if bands.takes_kernel(backend, signal, weights):
        from lightning_sep.spatial import lanes_kernel

        sums = np.empty((len(weights), len(signal), len(signal), signal.shape[-1]), np.complex64)
        x, first = (signal, span.start) if signal.is_contiguous() else (signal[:, span], 0)
        bands.run_kernel(lanes_kernel.covariances, bands.single(x), bands.single(weights), sums, first)
        found = torch.from_numpy(sums)
    else:
        size = 16 * len(signal) * weights[..., 0].numel()
        found = bands.in_bands(_plain_covariances, size, signal[:, span], weights)
    return found.movedim(3, 1).to(torch.complex128, memory_format=torch.contiguous_format)


def _quadratic(filters: Tensor, covariance: Tensor) -> Tensor:
    """wᴴ C w for each column w: (frequency, column)"""
    return (filters.conj() * (covariance @ filters)).real.sum(dim=1)


def beamformers(source: Tensor, rest: Tensor, ban: bool) -> Tensor:
    """N⁻¹S / tr(N⁻¹S) for covariances (frequency, channel, channel). Column r gives the source at microphone r.

    With `ban`, each is scaled by √(wᴴNNw / channels) / wᴴNw, as in Warsitz and Haeb-Umbach (2007).
    """
    channels = rest.shape[-1]
    identity = torch.eye(channels, device=rest.device)
    source, rest = (each / (hermitian.trace(each) / channels + TINY)[:, None, None] for each in (source, rest))
    rest = rest + _LOADING * identity
    filters = torch.linalg.solve_ex(rest, source).result
    filters = filters / hermitian.trace(filters).clamp_min(TINY)[:, None, None]
    if not ban:
        return filters
    gains = (power(rest @ filters).mean(dim=1) + TINY**2).sqrt() / (_quadratic(filters, rest).relu() + TINY)
    return filters * gains[:, None]


def best_microphone(filters: Tensor, source: Tensor, rest: Tensor) -> Tensor:
    """The column with the best SNR over all frequencies (Erdogan et al., 2016), as an index of shape (1,)."""
    wanted, unwanted = (_quadratic(filters.detach(), each.detach()).sum(dim=0) for each in (source, rest))
    return (wanted / (unwanted.relu() + 1e-9 * wanted + TINY)).argmax(dim=0, keepdim=True)


def _applied(filters: Tensor, signal: Tensor) -> Tensor:
    """wᴴx: (frequency, channel, output) and (channel, frame, frequency) -> (output, frame, frequency)"""
    weights = filters.permute(1, 2, 0).conj().to(signal.dtype).resolve_conj().contiguous()[:, :, None]
    found = weights[0] * signal[0]
    for weight, channel in zip(weights[1:], signal[1:], strict=True):
        found.addcmul_(weight, channel)
    return found


def _relative(powers: Tensor, counted: Tensor) -> Tensor:
    """(frame, frequency), smoothed over neighbouring frequencies, as a fraction of its mean in the counted frames"""
    padded = torch.nn.functional.pad(powers, (1, 1), mode="replicate")
    smooth = (padded[:, 2:] + padded[:, :-2]).add_(powers, alpha=2)
    return smooth / ((smooth * counted).sum(dim=0) / counted.sum()).clamp_min(torch.finfo(powers.dtype).tiny ** 0.5)


@dataclass(frozen=True)
class _Frames:
    """The frames that one source needs, laid end to end.

    runs: where they come from, each with the frames before it that a dereverberation filter reads
    turns: for each filter, the frames that it is applied to and those that it is fitted to, among those laid out
    """

    runs: list[slice]
    turns: list[tuple[slice, slice]]

    @classmethod
    def around(cls, spans: list[slice], least: int, history: int, frames: int) -> "_Frames":
        margins = [max(0, least - (span.stop - span.start)) // 2 for span in spans]
        wide = [slice(max(0, s.start - m), min(frames, s.stop + m)) for s, m in zip(spans, margins, strict=True)]
        runs = merged(slice(max(0, span.start - history), span.stop) for span in wide)
        ends = list(accumulate(run.stop - run.start for run in runs))

        def laid_out(span: slice) -> slice:
            shift = next(end - run.stop for run, end in zip(runs, ends, strict=True) if span.stop <= run.stop)
            return slice(span.start + shift, span.stop + shift)

        return cls(runs, [(laid_out(own), laid_out(fitted)) for own, fitted in zip(spans, wide, strict=True)])

    def of(self, tensor: Tensor) -> Tensor:
        parts = [tensor[..., run, :] for run in self.runs]
        return torch.cat(parts, dim=-2) if parts[1:] else parts[0]


@SPATIAL_STAGES.register("mvdr")
class MVDR(SpatialStage):
    """Gives each source at one microphone, through a filter that leaves it undistorted and minimises all the rest.

    The covariances S of the source and N of the rest are weighted with its share of the PSDs. Without turns a source
    has one filter per frequency. With turns a talker has one for each turn and is silent between them, and a last
    source without turns, the noise, is its share of the microphone. The images have one channel, except before a
    refiner, which gets the source at every microphone.

    Args:
        mask_floor: the output is multiplied by the source's share, but by no less than this. 1 is no post-mask.
        ban: blind analytic normalisation, which evens out the filter's gain over the frequencies.
        taps, delay: with taps, the convolutional form. Each source gets a `WPE` filter of its own, on the mixture as it
            was before any dereverberation, with fewer taps if it says little. That filter and N are weighted with one
            over the source's power, to the `exponent`.
        rounds: of the convolutional form. The first takes the masked mixture's power, and the others the last output's.
        power_floor: this fraction of the source's mean power is added to that power.
        exponent: 1 is the papers' Gaussian source, and 0.5 a Laplacian, which suffers less from errors in the power.
        least_seconds: a shorter turn takes N from this much audio around it.
        reference: the microphone, counted from 1, unless the context names one. With neither, it is the one with the
            best SNR, for each filter.
        backend: as for `WPE`.
    """

    adds_up = False

    @checked
    def __init__(
        self,
        mask_floor: Fraction = 1.0,
        ban: bool = False,
        taps: Count = 0,
        delay: Size = 2,
        rounds: Size = 1,
        power_floor: Positive = 0.01,
        exponent: NonNegative = 0.5,
        least_seconds: NonNegative = 3.0,
        reference: Size | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.mask_floor, self.ban, self.least_seconds, self.reference = mask_floor, ban, least_seconds, reference
        self.taps, self.delay, self.rounds, self.backend = taps, delay, rounds, backend
        self.power_floor, self.exponent = power_floor, exponent

    def filtered_estimate(
        self, mixture: Tensor, estimate: Estimate, context: Context, *, images: bool = True, spectra: bool = False
    ) -> Estimate:
        return self._run(mixture, estimate.psd, None, context, images, spectra).as_estimate()

    def run(
        self,
        mixture: Tensor,
        psd: Tensor,
        lengths: Tensor | None = None,
        *,
        spatial_covariance: Tensor | None = None,
        images: bool = True,
        spectra: bool = False,
    ) -> SpatialResult:
        return self._run(mixture, psd, lengths, Context(), images, spectra)

    @calls_kernels
    @needs_float64
    def _run(
        self, mixture: Tensor, psd: Tensor, lengths: Tensor | None, context: Context, images: bool, spectra: bool
    ) -> SpatialResult:
        check_inputs(mixture, psd, lengths)
        (batch, channels, bins, frames), reference = mixture.shape, context.reference or self.reference
        if reference and reference > channels:
            raise LightningSepError(f"reference={reference}: the audio has {channels} channels")
        if channels == 1:
            warn("MVDR needs two channels or more; with one, each source is only masked")
        x, psd = mixture.mT.contiguous(), psd.to(mixture.real.dtype).mT
        wet = x if context.reverberant is None else context.reverberant.mT
        found = x.new_zeros(batch, psd.shape[1], channels if spectra else 1, frames, bins)
        for item, count in enumerate([frames] * batch if lengths is None else lengths.clamp(0, frames).tolist()):
            if count:
                valid = item, slice(None), slice(count)
                self._separate(x[valid], wet[valid], psd[valid], found[item, :, :, :count], context, reference)
        return SpatialResult(found.mT if images else None, power(found).mean(dim=2).mT if spectra else None)

    def _separate(
        self, x: Tensor, wet: Tensor, psd: Tensor, found: Tensor, context: Context, reference: int | None
    ) -> None:
        """found (source, 1 or channel, frame, frequency) ← the images in one item of the batch"""
        frames, talkers = x.shape[1], {turn.talker for turn in context.turns} & set(context.sources)
        if reference and not psd.requires_grad and not x[reference - 1, :, ::16].any() and x[..., ::16].any():
            warn("the reference microphone is silent, and so is the output; choose another, or none")
        total = psd.sum(dim=0).clamp_min(torch.finfo(psd.dtype).tiny ** 0.5)  # the gradient divides by its square
        least = round(self.least_seconds * context.sample_rate / context.stft.hop)
        for source in range(len(psd)):
            spans = spans_of(context.sources[source], context, frames) if talkers else [slice(0, frames)]
            is_noise = talkers and source == len(psd) - 1 and context.sources[source] not in talkers
            if is_noise or len(x) == 1:
                loudest = power(x[..., ::16]).sum(dim=(1, 2)).argmax(dim=0, keepdim=True)
                heard = x if found.shape[1] > 1 else x[reference - 1] if reference else x[loudest]
                for span in [slice(0, frames)] if is_noise else spans:
                    found[source, :, span] = heard[..., span, :] * (psd[source, span] / total[span])
            elif spans:
                laid = _Frames.around(spans, least, self.taps and self.delay + self.taps - 1, frames)
                powers = laid.of(total)
                mask = laid.of(psd[source]) / powers
                outputs = self._outputs(x, wet, powers, mask, laid, reference, found.shape[1] > 1, context)
                for span, output in zip(spans, outputs, strict=True):
                    found[source, :, span] = output

    def _outputs(
        self,
        x: Tensor,
        wet: Tensor,
        powers: Tensor,
        mask: Tensor,
        laid: _Frames,
        reference: int | None,
        everywhere: bool,
        context: Context,
    ) -> list[Tensor]:
        """One source's images (1 or channel, frame, frequency), turn by turn. The PSDs' sum `powers` is laid out."""
        rest = (1 - mask).clamp_min(_LEAST_REST)
        if not self.taps:
            signal = laid.of(x)
            return [self._turn(signal, mask, rest, *turn, reference, everywhere) for turn in laid.turns]
        counted = mask.new_zeros(len(mask), 1)
        for _, fitted in laid.turns:
            counted[fitted] = 1
        powers = powers * mask.clamp_min(_LEAST_SHARE).square()
        signal = heard = laid.of(wet)
        taps = min(self.taps, audible_frames(heard) // (_FRAMES_EACH * len(heard)))
        if 3 * taps < self.taps and context.reverberant is not None:  # the filter that all share has heard more
            signal, taps = laid.of(x), 0
        for later in reversed(range(self.rounds)):
            weights = counted * (_relative(powers, counted) + self.power_floor) ** -self.exponent
            if taps:
                signal = dereverberate(heard, taps, self.delay, 1, self.backend, weights)
            weights = weights * rest
            outputs = [self._turn(signal, mask, weights, *each, reference, everywhere) for each in laid.turns]
            if later:
                powers = torch.zeros_like(powers)
                for (own, _), output in zip(laid.turns, outputs, strict=True):
                    powers[own] = power(output).mean(dim=0)
        return outputs

    def _turn(
        self, x: Tensor, mask: Tensor, rest: Tensor, own: slice, fitted: slice, reference: int | None, everywhere: bool
    ) -> Tensor:
        wanted = torch.nn.functional.pad(mask[own], (0, 0, own.start - fitted.start, fitted.stop - own.stop))
        source, others = covariances(x, fitted, torch.stack([wanted, rest[fitted]]), self.backend)
        filters = beamformers(source, others, self.ban)
        if not everywhere:
            filters = filters[..., [reference - 1] if reference else best_microphone(filters, source, others)]
        output = _applied(filters, x[:, own])
        return output * mask[own].clamp_min(self.mask_floor) if self.mask_floor < 1 else output
