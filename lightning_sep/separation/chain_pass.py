"""One mixture on its way through a chain's networks."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

from torch import Tensor

from lightning_sep.audio.stft import power
from lightning_sep.networks import ComplexEstimator, ImageRefiner, WaveformEstimator
from lightning_sep.spatial import SpatialResult, hermitian
from lightning_sep.spatial.array.front_end import Alignment

if TYPE_CHECKING:
    from lightning_sep.separation.chain import Separator


class ChainPass:
    """Runs each network when its output is first asked for, and never twice, so a loss and the scores can share them.

    mixture, alignment: what `Separator.analyze` made of `length` samples.
    """

    def __init__(
        self, separator: "Separator", mixture: Tensor, alignment: Alignment | None = None, length: int | None = None
    ) -> None:
        self.separator, self.mixture, self.alignment = separator, mixture, alignment
        self.length = length or max(1, (mixture.shape[-1] - 1) * separator.stft.hop)
        self.gives_images = isinstance(separator.estimator, ComplexEstimator | WaveformEstimator)
        self._estimates: dict[int, tuple[Tensor, Tensor | None]] = {}
        self._filtered: dict[int, SpatialResult] = {}

    @classmethod
    def of(cls, separator: "Separator", waveform: Tensor) -> "ChainPass":
        """For (batch, channel, sample) at the chain's rate."""
        return cls(separator, *separator.analyze(waveform), waveform.shape[-1])

    def _images_of(self, spectrum: Tensor) -> Tensor:
        estimator, stft = self.separator.estimator, self.separator.stft
        if isinstance(estimator, WaveformEstimator):
            return stft(estimator.waveforms(stft.inverse(spectrum, self.length)))
        return cast(ComplexEstimator, estimator).images(spectrum)

    @cached_property
    def images(self) -> Tensor:
        """The estimator's own, complex (batch, source, channel, frequency, frame), if it `gives_images`."""
        return self._images_of(self.mixture)

    @cached_property
    def heard(self) -> Tensor:
        return self.separator.heard(self.mixture)

    def _first(self) -> Tensor:
        estimator = self.separator.estimator
        if self.separator.spatial.takes_images and self.gives_images:
            return self.images
        if isinstance(estimator, WaveformEstimator):
            return power(self.images if self.heard is self.mixture else self._images_of(self.heard)).mean(dim=2)
        at_hand = "images" in vars(self) and self.heard is self.mixture
        plain = type(estimator).forward is ComplexEstimator.forward
        if at_hand and plain and isinstance(estimator, ComplexEstimator) and estimator.channels_heard is None:
            return estimator.psd(self.images, self.mixture)
        return estimator(self.heard)

    def refiner_input(self, part: int) -> Tensor:
        """The spatial stage's power spectra, (batch, source, frequency, frame), before network `part` (1 or more)."""
        if part not in self._filtered:
            psd, covariance = self.estimate(part - 1)
            self._filtered[part] = self.separator.spatial.run(
                self.mixture, psd, spatial_covariance=covariance, images=False, spectra=True
            )
        return cast(Tensor, self._filtered[part].spectra)

    def _refined(self, refiner: ImageRefiner, psd: Tensor, covariance: Tensor | None) -> tuple[Tensor, Tensor | None]:
        found = self.separator.spatial.run(self.mixture, psd, spatial_covariance=covariance, spectra=True)
        if (covariance := found.spatial_covariance) is not None:  # without 1.21 they hold a part of the power
            level = hermitian.trace(covariance) / covariance.shape[-1]
            covariance = covariance / level[..., None, None]
            spectra = cast(Tensor, found.spectra)
            found = SpatialResult(found.images, spectra * level[..., None].to(spectra.dtype), covariance)
        return refiner.refine(power(psd).mean(dim=2) if psd.is_complex() else psd, found, self.mixture), covariance

    def estimate(self, refiners: int | None = None) -> tuple[Tensor, Tensor | None]:
        """See `Separator.estimate`."""
        part = len(self.separator.refiners[:refiners])
        if part not in self._estimates:
            if part == 0:
                self._estimates[0] = self._first(), None
            elif isinstance(refiner := self.separator.refiners[part - 1], ImageRefiner):
                self._estimates[part] = self._refined(refiner, *self.estimate(part - 1))
            else:
                psd = refiner(self.refiner_input(part), self.heard)
                self._estimates[part] = psd, self._filtered[part].spatial_covariance
        return self._estimates[part]
