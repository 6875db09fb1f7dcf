"""A spatial stage on another tool's stems, so that a single-channel enhancer or separator gains from an array."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import signal

from lightning_sep.audio.convert import fit_length
from lightning_sep.audio.stft import STFT, fft_size_for
from lightning_sep.data.grouping import remainder_name
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.networks.given import Given
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.conditioning import as_samples
from lightning_sep.separation.limits import check_rate
from lightning_sep.separation.parts import check_source_names
from lightning_sep.spatial import SPATIAL_STAGES, Context, SpatialStage

CODEC_SLACK = 0.1  # seconds that an encoder's padding or an inverse STFT may add or drop
DEFAULT_STAGE = {"name": "em", "spatial_updates": 8, "update": "weighted_simplified", "normalize": False}
_ARRAY_DELAY = 0.003  # seconds; less is no codec's delay, but sound crossing an array


def stft_for(sample_rate: int) -> STFT:
    size = max(16, fft_size_for(sample_rate, 0.128))  # longer than a network's, to hold more of a room's response
    return STFT(size, size // 4, "hann")


def with_remainder(names: Sequence[str]) -> list[str]:
    """The sources that come of these estimates: a single one leaves a remainder."""
    sources = [*names, remainder_name(names[0].casefold())] if len(names) == 1 else list(names)
    check_source_names(sources)
    return sources


def _heard(mixture: np.ndarray, total: np.ndarray) -> np.ndarray:
    """What the tool was given, in the channels of its summed estimates: for mono, one microphone or their mean."""
    if len(total) == len(mixture):
        return mixture
    candidates = np.concatenate([mixture, mixture.mean(axis=0, keepdims=True)])
    return candidates[[np.argmax(np.abs(candidates @ total[0]) / (np.linalg.norm(candidates, axis=1) + 1e-20))]]


def _delay(total: np.ndarray, mixture: np.ndarray, sample_rate: int) -> int:
    """The samples by which estimates lag, as a codec or a real-time enhancer makes them; 0 unless that is plain."""
    own, mixed = total.mean(axis=0), mixture.mean(axis=0)
    lags = signal.correlation_lags(len(own), len(mixed))
    near = np.abs(lags) <= CODEC_SLACK * sample_rate
    likeness, lags = np.abs(signal.correlate(own, mixed, method="fft")[near]), lags[near]
    undelayed = likeness[np.abs(lags) <= _ARRAY_DELAY * sample_rate].max()
    plain = likeness.max() > max(1.2 * undelayed, 0.2 * np.linalg.norm(own) * np.linalg.norm(mixed))
    return int(lags[likeness.argmax()]) if plain else 0


def _matched(mixture: np.ndarray, estimates: Sequence[np.ndarray], sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimates as one array, in time with the mixture and no louder than it allows, and what the tool heard."""
    if len({len(estimate) for estimate in estimates}) > 1:
        estimates = [estimate.mean(axis=0, keepdims=True) for estimate in estimates]
    stems = np.stack(estimates)
    if delay := _delay(stems.sum(axis=0), mixture, sample_rate):
        side = "late" if delay > 0 else "early"
        warn(f"the estimates are {1000 * abs(delay) / sample_rate:.0f} ms {side}; moved to fit")
        stems = fit_length(np.pad(stems, [(0, 0), (0, 0), (max(0, -delay), 0)])[..., max(0, delay) :], stems.shape[-1])
    heard = _heard(mixture, stems.sum(axis=0))
    # Some tools normalise their output. A quiet stem stays quiet: it may be a faint leak of the rest.
    for stem in stems:
        size, overlap = np.linalg.norm(stem), np.vdot(stem, heard)
        if 0.2 * size * np.linalg.norm(heard) < abs(overlap) and overlap < 0.7 * size**2:
            stem *= np.clip(overlap / size**2, -1, 1)
    return stems, heard


def filtered(
    mixture: np.ndarray,
    estimates: Sequence[np.ndarray],
    rate: int,
    stage: SpatialStage,
    device: str = "cpu",
    context: Context | None = None,
) -> np.ndarray:
    """(source, channel or 1, sample), by a chain whose estimator gives the estimates."""
    stems, heard = _matched(mixture, estimates, rate)
    given = Given(torch.tensor(np.stack([stems[0], heard - stems[0]]) if len(stems) == 1 else stems)[None])
    chain = Separator([f"source{n}" for n in range(given.stems.shape[1])], rate, stft_for(rate), given, stage)
    with torch.no_grad():
        found = chain(torch.tensor(mixture, device=device)[None], context)[0].cpu().numpy()
    return found + (mixture - found.sum(axis=0)) / len(found) if chain.adds_up else found


def filter_estimates(
    mixture: np.ndarray, estimates: Mapping[str, np.ndarray], sample_rate: int, spatial: SpatialStage | None = None
) -> dict[str, np.ndarray]:
    """{source: (channel, sample)} that add up to `mixture`, from estimates of its length, in its channels or in mono.

    Their power spectra drive `spatial`, by default the EM. A single estimate gets the remainder as a second source.
    """
    check_rate(sample_rate)
    sources, mixture = with_remainder(list(estimates)), as_samples(mixture)
    stems = [as_samples(estimate) for estimate in estimates.values()]
    for name, stem in zip(sources, stems, strict=False):
        if stem.shape not in (mixture.shape, (1, mixture.shape[1])):
            raise LightningSepError(f"{name}: has shape {stem.shape}; expected {mixture.shape}, or mono")
    stage = spatial or SPATIAL_STAGES.build(DEFAULT_STAGE)
    return dict(zip(sources, filtered(mixture, stems, sample_rate, stage), strict=True))
