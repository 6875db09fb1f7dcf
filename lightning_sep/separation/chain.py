"""waveform → STFT → estimator → (spatial stage → refiner)* → spatial stage → inverse STFT → stems"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar, cast

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from lightning_sep.aliases import forwarding
from lightning_sep.audio.stft import STFT
from lightning_sep.errors import LightningSepError
from lightning_sep.networks import (
    ESTIMATORS,
    REFINERS,
    Estimator,
    Network,
    Refiner,
    WaveformEstimator,
)
from lightning_sep.separation import recording
from lightning_sep.separation.chain_pass import ChainPass
from lightning_sep.separation.limits import check_sizes
from lightning_sep.settings import Size, check_value
from lightning_sep.spatial import SPATIAL_STAGES, DirectEstimates, SpatialResult, SpatialStage
from lightning_sep.spatial.array.front_end import Alignment, FrontEnd, delay_and_sum

__getattr__ = forwarding(__name__)
Waveform = TypeVar("Waveform", Tensor, np.ndarray)
Speeds = Annotated[list[Annotated[float, Field(ge=0.5, le=2)]], Field(max_length=16)]


def check_source_names(names: Sequence[str]) -> None:
    """Source names become file names, so each must be a plain and distinct one."""
    for name in names:
        if not isinstance(name, str) or not name.isprintable() or name[:1] in ("", ".") or set(name) & set("/\\:"):
            raise LightningSepError(f"source name {name!r} cannot be used as a file name")
        if len(name.encode()) > 240:
            raise LightningSepError(f"source name {name[:20]!r}... is too long for a file name")
    if isinstance(names, str) or len(names) < 2 or len({name.casefold() for name in names}) < len(names):
        raise LightningSepError(f"expected two or more distinct source names, got {names!r}")


def part_name(index: int) -> str:
    """The name of one of `Separator.networks` in stage names and settings."""
    return f"refiner{index}" if index else "estimator"


class Separator(nn.Module):
    """Algorithm 2 of Nugraha et al., for any estimator, refiners and spatial stage.

    `spatial` may be replaced at any time. `provenance` says how the weights were made, and is saved with them.
    With a `front_end`, the spatial stages filter the aligned channels and the networks hear their delay-and-sum.
    `separate` also plays the recording at each of `speeds`, and averages the stems. Networks err differently at
    another pitch, so the mean is better than any one.
    With `outputs`, the networks and spatial stages work on more parts than there are sources, or in another order:
    it has for each part the index of the source that it is added to. This is how grouped heads stay exact.
    """

    def __init__(
        self,
        sources: Sequence[str],
        sample_rate: int,
        stft: STFT,
        estimator: Estimator,
        spatial: SpatialStage,
        refiners: Iterable[Refiner] = (),
        front_end: FrontEnd | None = None,
        speeds: Sequence[float] = (),
        outputs: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        check_source_names(sources)
        self.sources = list(sources)
        self.sample_rate: int = check_value("sample_rate", sample_rate, Size)
        self.stft = stft
        self.estimator = estimator
        self.refiners = nn.ModuleList(refiners)
        self.spatial = spatial
        self.front_end = front_end
        self.speeds: list[float] = check_value("speeds", speeds, Speeds)
        self.outputs: list[int] | None = check_value("outputs", outputs, list[int] | None)
        if self.outputs is not None and set(self.outputs) != set(range(len(sources))):
            raise LightningSepError(f"outputs={outputs}: expected the index of each of {len(sources)} sources")
        self.provenance: dict[str, Any] = {}

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Separator":
        """An untrained chain from what `describe` returns. Sizes that follow the data may be left out."""
        check_sizes(description)
        sources, sample_rate, stft = description["sources"], description["sample_rate"], STFT(**description["stft"])
        sizes = {"bins": stft.bins, "sources": len(description.get("outputs") or sources), "sample_rate": sample_rate}
        for part in (description["estimator"], *description["refiners"]):
            for key, size in sizes.items():
                if part.get(key, size) != size:
                    raise LightningSepError(f"network '{part.get('name')}' has {key}={part[key]}, the chain has {size}")
        return cls(
            sources,
            sample_rate,
            stft,
            ESTIMATORS.build(description["estimator"], **sizes),
            SPATIAL_STAGES.build(description["spatial"], **sizes, hop=stft.hop),
            [REFINERS.build(refiner, **sizes) for refiner in description["refiners"]],
            None if description.get("front_end") is None else FrontEnd(**description["front_end"]),
            description.get("speeds", ()),
            description.get("outputs"),
        )

    def describe(self) -> dict[str, Any]:
        """All settings as plain data, with parts by registered name."""
        return {
            "sources": list(self.sources),
            "sample_rate": self.sample_rate,
            "stft": self.stft.describe(),
            "estimator": ESTIMATORS.describe(self.estimator),
            "refiners": [REFINERS.describe(refiner) for refiner in self.refiners],  # type: ignore[arg-type]
            "spatial": SPATIAL_STAGES.describe(self.spatial),
            **({"front_end": dict(self.front_end.settings)} if self.front_end else {}),
            **({"speeds": list(self.speeds)} if self.speeds else {}),
            **({"outputs": list(self.outputs)} if self.outputs else {}),
        }

    @property
    def networks(self) -> list[Network]:
        """The estimator, then the refiners."""
        return [self.estimator, *cast(Iterable[Network], self.refiners)]

    @property
    def needs_true_delays(self) -> bool:
        """A front end or a fitted stage may rely on the array's geometry, so it hears no other `speeds`."""
        return self.front_end is not None or not self.spatial.differentiable

    @property
    def is_unordered(self) -> bool:
        """Whether it was trained with `permute`, so that its outputs may change places from one call to the next."""
        module = self.provenance.get("module")
        return isinstance(module, dict) and bool(module.get("permute"))

    @property
    def is_direct(self) -> bool:
        """Whether an estimator's own images pass unchanged."""
        return isinstance(self.spatial, DirectEstimates) and self.front_end is None

    @property
    def device(self) -> torch.device:
        return next((parameter.device for parameter in self.parameters()), torch.device("cpu"))

    def with_refiners(self, count: int) -> "Separator":
        """A chain that shares this one's parts, up to its first `count` refiners."""
        refiners = cast(list[Refiner], self.networks[1 : 1 + count])
        shorter = Separator(
            self.sources,
            self.sample_rate,
            self.stft,
            self.estimator,
            self.spatial,
            refiners,
            self.front_end,
            self.speeds,
            self.outputs,
        )
        shorter.provenance = dict(self.provenance)
        return shorter

    def analyze(self, waveform: Tensor) -> tuple[Tensor, Alignment | None]:
        """(batch, channel, sample) -> the mixture that the spatial stages filter, and how its channels were aligned."""
        for key, own in (("sample_rate", self.sample_rate), ("hop", self.stft.hop)):
            if (given := getattr(self.spatial, "settings", {}).get(key, own)) != own:
                raise LightningSepError(f"the spatial stage has {key}={given}, the chain has {own}")
        mixture = self.stft(waveform)
        if self.front_end is None:
            return mixture, None
        alignment = self.front_end(mixture, self.stft, self.sample_rate)
        return alignment.apply(mixture), alignment

    def heard(self, spectrum: Tensor) -> Tensor:
        """What the networks get of an analysed (..., channel, frequency, frame)."""
        return delay_and_sum(spectrum) if self.front_end else spectrum

    def iterations(self, mixture: Tensor, length: int | None = None) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The PSDs after each network in turn, with the spatial covariances so far; see `estimate`."""
        return map(ChainPass(self, mixture, length=length).estimate, range(len(self.networks)))

    def estimate(
        self, mixture: Tensor, refiners: int | None = None, length: int | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The PSDs after the first `refiners` refiners (default: all), and the spatial covariances so far.

        mixture: complex (batch, channel, frequency, frame). PSDs: (batch, source, frequency, frame), or the estimator's
        own images for a spatial stage that takes them. `length` is the samples that the mixture was made from.
        """
        return ChainPass(self, mixture, length=length).estimate(refiners)

    def forward(self, waveform: Tensor) -> Tensor:
        """(batch, channel, sample) at the model's rate -> (batch, source, channel, sample). Differentiable."""
        if isinstance(self.estimator, WaveformEstimator) and self.is_direct and not self.refiners:
            return self.grouped(self.estimator.waveforms(waveform))  # what follows would only go to spectra and back
        mixture, alignment = self.analyze(waveform)
        psd, covariance = self.estimate(mixture, length=waveform.shape[-1])
        result = self.spatial.run(mixture, psd, spatial_covariance=covariance)
        return self.resynthesize(result, waveform.shape[-1], alignment)

    def grouped(self, parts: Tensor) -> Tensor:
        """Images or waveforms, (batch, output, ...) -> (batch, source, ...)."""
        if self.outputs is None:
            return parts
        members = [[i for i, own in enumerate(self.outputs) if own == source] for source in range(len(self.sources))]
        return torch.stack([parts[:, indices].sum(dim=1) for indices in members], dim=1)

    def resynthesize(self, result: SpatialResult, length: int, alignment: Alignment | None = None) -> Tensor:
        """A spatial stage's images as waveforms, (batch, source, channel, `length`)."""
        assert result.images is not None
        images = self.grouped(alignment.undo(result.images) if alignment else result.images)
        # One source at a time: the inverse STFT's temporaries are several times the size of its input.
        return torch.stack([self.stft.inverse(image, length) for image in images.unbind(1)], dim=1)

    @contextmanager
    def after_context(self, seconds: float) -> Iterator[None]:
        """Within this, recordings begin with that much of the noise alone, which an estimator may use."""
        self.estimator.noise_frames = int(seconds * self.sample_rate) // self.stft.hop
        try:
            yield
        finally:
            self.estimator.noise_frames = 0

    def separate(self, waveform: Waveform, sample_rate: int) -> dict[str, Waveform]:
        """(channel, sample) at any rate -> {source: (channel, sample)}, float32 stems that add up to the input.

        Takes a tensor or a NumPy array and returns the same kind, on the same device.
        """
        stems = self.stems(waveform, sample_rate)
        if isinstance(waveform, Tensor):
            return dict(zip(self.sources, torch.from_numpy(stems).to(waveform.device), strict=True))
        return dict(zip(self.sources, stems, strict=True))

    def stems(self, waveform: Tensor | np.ndarray, sample_rate: int) -> np.ndarray:
        """What `separate` gives, as one array (source, channel, sample)."""
        return recording.stems(self, waveform, sample_rate)

    def trace(self, waveform: Tensor | np.ndarray, sample_rate: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """Every step on the way to `separate`'s result: (refiners so far, spatial updates since, stems).

        The stems are an array (source, channel, sample), at the recording's own speed alone.
        """
        return recording.trace(self, waveform, sample_rate)
