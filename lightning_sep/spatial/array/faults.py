"""Naming the channels of a recording that are out of step with the others, or damaged."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import connected_components

from lightning_sep.audio.convert import resample
from lightning_sep.audio.silence import silent_spans

IN_STEP = 0.03  # seconds, in which sound crosses ten metres
_RATE, _SECONDS = 8000, 20  # of the excerpt in which channels are compared
_PLAIN = 10.0  # times the RMS of a cross-correlation: a peak that is no chance
_PARTS = 8  # of the excerpt, in each of which a drifting channel has another delay
_FRAME = 0.032  # seconds
_BANDS = (100, 500, 1500, 3500, 8000)  # their edges, in Hz
_STEP = 10.0  # dB by which a channel's background changes in every band, and the others' does not
_FLAT = 2.0  # dB by which the level of a hiss varies
_LOUDER = 15.0  # dB by which a channel's own noise stands out from what the others hear


@dataclass(frozen=True)
class Fault:
    """`channel` counts from 0. `what` follows "channel N" in a message. If it `spoils`, it misleads a network."""

    channel: int
    kind: str
    what: str
    spoils: bool = False


def _rows(marked: np.ndarray) -> list[int]:
    return np.flatnonzero(marked).tolist()


def _phat(first: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Spectra (..., frequency) -> whitened cross-correlations (..., lag), in units of their RMS, with lag 0 midway."""
    cross = others * first.conj()
    size = np.abs(cross)
    found = fft.fftshift(fft.irfft(cross / (size + 0.1 * np.median(size[..., ::7], -1, keepdims=True) + 1e-30)), -1)
    return found / (found.std(axis=-1, keepdims=True) + 1e-30)


def _spectra(signals: np.ndarray) -> np.ndarray:
    """With faded ends, which would otherwise be an event that all channels share."""
    length = signals.shape[-1]
    ramp = np.minimum(1, np.minimum(np.arange(length), np.arange(length)[::-1]) / (0.02 * length)).astype(np.float32)
    return fft.rfft((signals - signals.mean(axis=-1, keepdims=True)) * ramp, 2 * fft.next_fast_len(length, True))


def _offsets(sizes: np.ndarray, near: int) -> np.ndarray:
    """The magnitudes of `_phat`, (pair, lag) -> each pair's lag if it is plainly more than `near`, and otherwise 0."""
    middle = sizes.shape[1] // 2
    # A sound that is played twice gives a distant peak too, but beside one that is in step.
    in_step = sizes[:, middle - near : middle + near + 1].max(axis=1)
    apart = (in_step < _PLAIN) & (sizes.max(axis=1) > np.maximum(_PLAIN, 2 * in_step))
    return np.where(apart, sizes.argmax(axis=1) - middle, 0)


def _in_parts(pair: np.ndarray, count: int) -> np.ndarray:
    """(2, sample) -> the magnitudes of `_phat`, (part, lag)"""
    return np.abs(_phat(*_spectra(pair[:, : pair.shape[1] // count * count].reshape(2, count, -1))))


def _drift(pair: np.ndarray) -> float:
    """Samples per sample, if the delay within (2, sample) grows steadily; a talker's does not."""
    size, found = pair.shape[1] // _PARTS, _in_parts(pair, _PARTS)
    lags, parts = found.argmax(axis=1), np.arange(_PARTS)
    early, late = np.triu_indices(_PARTS, 2)
    slope = np.median((lags[late] - lags[early]) / (late - early))
    errors = np.abs(lags - slope * parts - np.median(lags - slope * parts))
    steady = (errors <= max(0.75, 0.4 * abs(slope))).sum() >= _PARTS - 1
    return float(slope / size) if steady and abs(slope) * _PARTS >= 6 else 0.0


def _against_most(values: np.ndarray) -> np.ndarray:
    """If most channels differ from the one that they were compared with, the fault is with that one."""
    return np.where(values, 0, np.median(values)) if 2 * np.count_nonzero(values) > len(values) else values


@dataclass(frozen=True)
class Timing:
    """Against most other channels: the samples by which each is `late`, whether it is `inverted`, and its `drift`.

    `slip` has the seconds by which it is out of step in a part of the time, as after a lost buffer.
    """

    late: np.ndarray
    inverted: np.ndarray
    drift: np.ndarray
    slip: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, sample_rate: int) -> "Timing":
        """For (channel, sample). A channel that has little in common with the others counts as in step."""
        channels, length = samples.shape
        late, inverted, drift, slip = (np.zeros(channels, kind) for kind in (int, bool, float, float))
        if channels < 2 or length < sample_rate // 2:
            return cls(late, inverted, drift, slip)
        rate, start = min(_RATE, sample_rate), max(0, length - _SECONDS * sample_rate) // 2
        excerpt = resample(samples[:, start : start + _SECONDS * sample_rate], sample_rate, rate)
        excerpt = excerpt / (np.abs(excerpt).max(axis=1, keepdims=True) + 1e-30)
        spectra, near = _spectra(excerpt), round(IN_STEP * rate)
        for first in np.flatnonzero(excerpt.any(axis=1))[:3]:  # the first may be the broken one
            found = _phat(spectra[first], spectra)
            sizes = np.abs(found)
            if 2 * (heard := sizes.max(axis=1) > _PLAIN).sum() > channels:
                break
        else:
            return cls(late, inverted, drift, slip)
        lags = _offsets(sizes, near)
        flipped = heard & (-found.min(axis=1) > 2 * found.max(axis=1))
        inverted = heard & (flipped ^ (2 * flipped.sum() > heard.sum()))
        for channel in np.flatnonzero(excerpt.any(axis=1) & (np.arange(channels) != first)):
            pair = np.stack([excerpt[first], np.roll(excerpt[channel], -lags[channel])])
            drift[channel] = _drift(pair)
            slip[channel] = 0 if lags[channel] else np.abs(_offsets(_in_parts(pair, 3), near)).max() / rate
        drift, slip = map(_against_most, (drift, slip))
        together = (np.abs(lags[:, None] - lags) <= near) & heard & heard[:, None]
        usual = together.sum(axis=1).argmax()
        late = np.where(heard & ~together[usual], np.round((lags - lags[usual]) * sample_rate / rate), 0)
        return cls(late.astype(int), inverted, drift, slip)

    def faults(self, sample_rate: int) -> list[Fault]:
        found = [Fault(channel, "inverted", "is inverted") for channel in _rows(self.inverted)]
        for channel, (late, drift) in enumerate(zip(self.late.tolist(), self.drift.tolist(), strict=True)):
            if late:
                offset = f"{1000 * abs(late) / sample_rate:.0f} ms ({abs(late)} samples)"
                found.append(Fault(channel, "late", f"is {offset} {'late' if late > 0 else 'early'}"))
            if slip := self.slip[channel]:
                found.append(Fault(channel, "slip", f"slips by {1000 * slip:.0f} ms partway", spoils=True))
            if drift:
                found.append(Fault(channel, "drift", f"drifts by {1e6 * abs(drift):.0f} ppm"))
        return found


def _dropped(samples: np.ndarray, channel: int, sample_rate: int) -> float:
    """The seconds for which this one of (channel, sample) is silent, and another is not nearly as quiet."""
    count = 0
    if spans := silent_spans(samples[channel, None], sample_rate):
        usual = np.array([row.var() for row in samples]) + 1e-30
        for start, stop in spans:
            levels = samples[:, start:stop].var(axis=1) / usual
            count += (stop - start) * bool(levels.max() > max(1e-3, 100 * levels[channel]))
    return count / sample_rate


def damage(samples: np.ndarray, sample_rate: int) -> list[Fault]:
    """The channels of (channel, sample) that are dead, drop out or clip, while others do not."""
    length, found = samples.shape[1], []
    highs, lows = samples.max(axis=1), samples.min(axis=1)
    dead = highs == lows
    rails = zip(samples, highs, lows, strict=True)
    clipped = np.array([np.count_nonzero((row == high) | (row == low)) - 2 for row, high, low in rails]) / length
    for channel in range(len(samples) if not dead.all() else 0):
        if dead[channel]:
            found.append(Fault(channel, "dead", "is silent"))
        elif (seconds := _dropped(samples, channel, sample_rate)) > 0:
            found.append(Fault(channel, "dropout", f"drops out for {seconds:.1f} s", spoils=True))
        elif clipped[channel] > max(0.005, 5 * clipped[~dead].min()):
            found.append(Fault(channel, "clipped", f"is clipped in {clipped[channel]:.1%} of its samples", spoils=True))
    return found


def _levels(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """(channel, sample) -> dB about each band's median, (channel, band, frame)"""
    size = round(_FRAME * sample_rate)
    edges = np.unique(np.minimum(np.round(np.array(_BANDS) * _FRAME), size // 2).astype(int))
    window, powers = np.hanning(size).astype(np.float32), []
    for row in samples:
        spectrum = fft.rfft(row[: len(row) // size * size].reshape(-1, size) * window)
        powers.append(np.add.reduceat(np.square(np.abs(spectrum), dtype=float), edges, axis=1)[:, :-1].T)
    levels = 10 * np.log10(np.array(powers) + 1e-6 * np.mean(powers, axis=(1, 2), keepdims=True) + 1e-60)
    return levels - np.median(levels, axis=2, keepdims=True)


def strangers(samples: np.ndarray, sample_rate: int, related: np.ndarray) -> list[Fault]:
    """The channels of (channel, sample) that hear something else than the others, all the time or in part.

    `related`, boolean (channel, channel), says whose waveforms resemble each other.
    """
    levels = _levels(samples, sample_rate)
    courses = (levels - levels.mean(axis=2, keepdims=True)).reshape(len(levels), -1)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True) + 1e-30
    labels = connected_components(related | (courses @ courses.T > 0.4), directed=False)[1]
    lively = levels.std(axis=2).mean(axis=1)  # of two groups of one size, the one that hears more than a hiss
    usual = labels == np.bincount(labels, 1 + 1e-4 * lively).argmax()
    found = [Fault(each, "unrelated", "has little in common with the others", True) for each in _rows(~usual)]
    seconds = np.array_split(levels, samples.shape[1] // sample_rate, axis=2)
    floors = np.stack([np.quantile(each, 0.2, axis=2) for each in seconds], axis=2)
    for channel in _rows(usual) if usual.sum() > 1 else ():
        others = usual & (np.arange(len(levels)) != channel)
        bursts = np.count_nonzero((levels[channel] - levels[others].max(axis=0) > _LOUDER).sum(axis=0) > 1)
        step = np.ptp(floors[channel] - np.median(floors[others], axis=0), axis=1).min()
        if step > _STEP and floors[channel].std() > np.median(floors[others].std(axis=(1, 2))) + 1:
            found.append(Fault(channel, "level", f"changes its level by {step:.0f} dB", spoils=True))
        elif bursts >= 3 and lively[others].max() < _FLAT:  # these are no bursts, but what the others miss
            found += [Fault(each, "hiss", "is drowned in a hiss", spoils=True) for each in _rows(others)]
        elif bursts >= 3 and step <= _STEP:
            found.append(Fault(channel, "bursts", f"has noises of its own for {bursts * _FRAME:.1f} s", spoils=True))
    return found
