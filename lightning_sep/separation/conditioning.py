"""What would mislead a chain about a recording: a DC offset, and unrelated channels of unequal loudness."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from lightning_sep.audio.stft import STFT, fft_size_for
from lightning_sep.spatial.array.failures import correlations

_LEAST_OFFSET = 0.02  # of a channel's RMS
_LEAST_CORRELATION = 0.2  # between microphones that hear the same sounds
_QUIETER = 2.0  # the ratio of powers from which a channel is drowned in the mean over channels


def without_offset(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """(channel, sample) and the offsets taken from it, (channel, 1); None if its means are those of ordinary sound."""
    mean = samples.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
    rms = np.sqrt(np.einsum("ct,ct->c", samples, samples) / samples.shape[1])[:, None]
    if (np.abs(mean) <= rms * max(_LEAST_OFFSET, 10 / np.sqrt(samples.shape[1]))).all():
        return samples, None
    return samples - mean, mean


def with_offset(stems: np.ndarray, offsets: np.ndarray | None, sources: Sequence[str]) -> np.ndarray:
    """It goes to the last source that is no voice, so that the stems add up."""
    if offsets is not None:
        others = [index for index, name in enumerate(sources) if name.casefold() not in ("vocals", "speech")]
        stems[others[-1] if others else -1] += offsets
    return stems


def unrelated_groups(samples: np.ndarray, sample_rate: int) -> list[np.ndarray]:
    """Sets of channels to separate apart, or none.

    A spatial stage has one PSD per source for all channels, in which a quiet channel's own talker would not show.
    """
    power = np.einsum("ct,ct->c", samples, samples)
    if not (audible := power > 0).any() or power.max() < _QUIETER * power[audible].min():
        return []
    spectrum = STFT(max(16, fft_size_for(sample_rate)))(torch.tensor(samples)).numpy()
    count, labels = connected_components(correlations(spectrum) > _LEAST_CORRELATION, directed=False)
    loudest = labels[power.argmax()]
    for label in range(count):  # silent groups, and those that are about as loud, stay with the loudest
        if not 0 < power[labels == label].max() < power.max() / _QUIETER:
            labels[labels == label] = loudest
    return [np.flatnonzero(labels == label) for label in np.unique(labels)] if (labels != loudest).any() else []
