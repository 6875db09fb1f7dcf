"""How a signal fits the one that it should match or hold: its delay, gain, polarity and channels.

Every score here takes both to be on one clock and at one level, and gives a plausible figure when they are not. The
check hears the loudest stretch, and names only what is beyond doubt.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

_SAMPLES = 2**18  # that are heard. Delays of up to half as many are found
_PROMINENCE = 8.0  # of a correlation's peak over the lags near it; chance gives under 5
_BETTER = 0.85  # of the error, 0.7 dB: a correction that leaves more is not worth naming
_PARTS = 8


@dataclass(frozen=True)
class Fit:
    """`delays` in samples and signed `gains` are by channel number, of the channels that could be measured.

    `order` has the number of the channel that each one should be, if some are out of place. `error` is the share of the
    signal's energy that is left unexplained after all corrections.
    """

    delays: dict[int, int]
    gains: dict[int, float]
    order: tuple[int, ...] = ()
    is_mono: bool = False
    error: float = 0.0
    related: bool = True

    def faults(self, sample_rate: int) -> str:
        """Such as "is 400 samples late, a delay of 25 ms". Empty if it fits."""
        found = [f"has its channels in the order {', '.join(map(str, self.order))}"] * bool(self.order)
        found += ["has one signal in all its channels"] * self.is_mono
        for delay, where in _by_channel(self.delays, 0):
            side = f"{abs(delay):.0f} sample{'s' * (abs(delay) > 1)} {'late' if delay > 0 else 'early'}"
            found.append(f"is {side}{where}, a delay of {1000 * delay / sample_rate:.4g} ms")
        signs = {channel: float(gain < 0) for channel, gain in self.gains.items()}
        found += [f"has inverted polarity{where}" for _, where in _by_channel(signs, 0)]
        levels = {channel: 20 * np.log10(max(abs(gain), 1e-5)) for channel, gain in self.gains.items()}
        for level, where in _by_channel(levels, 1.5):
            found.append(f"has a gain of {level:+.1f} dB{where}" if level > -100 else f"is silent{where}")
        return " and ".join(found)


def _by_channel(values: dict[int, int] | dict[int, float], slack: float) -> list[tuple[float, str]]:
    """The values that are not zero, with their channels: one for all if they agree, or else the first few."""
    off = [(value, f" in channel {channel}") for channel, value in values.items() if value]
    if off and len(off) == len(values) and np.ptp(list(values.values())) <= slack:
        return [(float(np.mean(list(values.values()))), "")]
    return off[:4]


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("i,i->", first.ravel(), second.ravel(), dtype=np.float64))


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The squared cosine: the share of one's energy that the other explains at the best gain."""
    return _dot(first, second) ** 2 / (_dot(first, first) * _dot(second, second) + 1e-300)


def _loudest(found: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two (channel, sample), where `wanted` is loudest; scaled alike, so that float32 holds their products."""
    start, step = 0, _SAMPLES // 8
    if wanted.shape[-1] > _SAMPLES:
        levels = [float(np.abs(wanted[:, at : at + step : 16]).sum()) for at in range(0, wanted.shape[-1] - step, step)]
        start = step * int(np.convolve(levels, np.ones(8), "valid").argmax())
    found, wanted = found[:, start : start + _SAMPLES], wanted[:, start : start + _SAMPLES]
    peak = np.float32(np.abs(wanted).max() or 1)
    return (found / peak).astype(np.float32), (wanted / peak).astype(np.float32)


def _overlap(found: np.ndarray, wanted: np.ndarray, delay: int) -> tuple[np.ndarray, np.ndarray]:
    """What both have of (..., sample) once the delay is undone."""
    length = found.shape[-1] - abs(delay)
    return found[..., max(0, delay) :][..., :length], wanted[..., max(0, -delay) :][..., :length]


def _correlation(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of two (sample,), for delays within half their length. It is whitened, so that a held note has one peak."""
    reach = len(found) // 2
    size = fft.next_fast_len(len(found) + reach, real=True)
    cross = fft.rfft(found, size) * fft.rfft(wanted, size).conj()
    level = np.abs(cross)
    return np.abs(np.roll(fft.irfft(cross / (level + 0.03 * level.mean() + 1e-30), size), reach)[: 2 * reach + 1])


def _peak(found: np.ndarray, wanted: np.ndarray) -> tuple[int, bool]:
    """The delay at which two (sample,) are most alike, and whether they are more so than by chance."""
    values = _correlation(found, wanted)
    place = int(values.argmax())
    place = place if values[place] > 1.5 * values[len(values) // 2] else len(values) // 2
    delay, near = place - len(values) // 2, values[max(0, place - 2048) : place + 2048]
    stands_out = values[place] > _PROMINENCE * np.sqrt(np.square(near).mean())
    return delay, bool(stands_out or (len(found) > 512 and _likeness(*_overlap(found, wanted, delay)) > 0.8))


def _is_better(after: float, before: float) -> bool:
    """Of two `_likeness`es. The second test is for a signal that is only a small part of the other."""
    return 1 - after < _BETTER * (1 - before) - 1e-6 or after > 2 * before


def delay_of(found: np.ndarray, wanted: np.ndarray) -> int | None:
    """The samples by which one (sample,) is later than the other. None if they have nothing in common."""
    delay, is_sure = _peak(*(each[0] for each in _loudest(found[None], wanted[None])))
    return delay if is_sure else None


def best_channel(found: np.ndarray, wanted: np.ndarray, expected: int) -> int:
    """The index of the channel of (channel, sample) that holds (1, sample): `expected`, unless another clearly does."""
    found, wanted = _loudest(found, wanted)
    peaks = [float(values[len(values) // 2]) for values in (_correlation(row, wanted[0]) for row in found)]
    best = int(np.argmax(peaks))
    if best == expected or peaks[best] < 1.1 * peaks[expected]:
        return expected
    holds = _peak(found[best], wanted[0]) == (0, True) and not _held_gain(found[best], wanted[0])[1]
    return best if holds else expected


def _order(found: np.ndarray, wanted: np.ndarray) -> list[int]:
    """For each channel of `found` its match in `wanted`, at one gain for all."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    products = found.astype(np.float64) @ wanted.T
    orders = (linear_sum_assignment(products, maximize=sign)[1] for sign in (True, False))
    return max(orders, key=lambda order: abs(products[np.arange(len(order)), order].sum())).tolist()


def _held_gain(found: np.ndarray, wanted: np.ndarray) -> tuple[float, bool]:
    """The gain at which a mixture holds a signal, both (sample,), and whether its size is surely not 1.

    Least absolute errors between spectra let the bins decide in which the signal is alone.
    """
    gain, frame = _dot(found, wanted) / (_dot(wanted, wanted) + 1e-300), min(4096, len(found) // _PARTS)
    if abs(gain - 1) < 0.02 or frame < 16:
        return gain, False
    window, length = np.hanning(frame).astype(np.float32), len(found) // (_PARTS * frame) * _PARTS * frame
    whole, part = (fft.rfft(each[:length].reshape(_PARTS, -1, frame) * window) for each in (found, wanted))
    products, powers = (whole * part.conj()).real, np.square(np.abs(part))
    floor = 1e-3 * float(np.abs(whole).mean()) + 1e-20
    for _ in range(8):
        weights = 1 / (np.abs(whole - gain * part) + floor)
        above, below = ((weights * each).sum(axis=(1, 2), dtype=float) + 1e-300 for each in (products, powers))
        gain = float(above.sum() / below.sum())
    doubt = 8 * np.linalg.norm(above - gain * below) / below.sum()  # from how the parts differ
    return gain, bool(abs(abs(gain) - 1) > max(0.06 if _likeness(found, wanted) > 0.99 else 0.15, doubt))


def _estimate_gain(found: np.ndarray, wanted: np.ndarray) -> tuple[float, bool]:
    """The signed level of an estimate over its reference's, both (sample,), and whether no errors explain its size."""
    product, own, true = _dot(found, wanted), _dot(found, found), _dot(wanted, wanted)
    if not own:
        return 0.0, True
    likeness = _likeness(found, wanted)
    # A filter weakens the reference in its output, and interference adds to the output, so both must be ruled out.
    is_off = abs(product) > 1.12 * true or own < 0.89 * abs(product)
    matters = true * (1 - likeness) < _BETTER * (own - 2 * abs(product) + true)
    sign = -1 if product < 0 and likeness > 0.05 else 1
    return sign * float(np.sqrt(own / true)), is_off and matters and likeness > 0.5


def fit_of(found: np.ndarray, wanted: np.ndarray, is_mixture: bool = False) -> Fit:
    """Of an estimate to its reference, or of a mixture to a signal that is in it: two (channel, sample)."""
    found, wanted = _loudest(found, wanted)
    if not (found.any() and wanted.any()):
        return Fit({}, {}, error=float(found.any()))
    energies = np.square(wanted).sum(axis=1)
    rows = np.flatnonzero(energies > 0.02 * energies.max()).tolist()
    peaks = {row: _peak(found[row], wanted[row]) for row in rows}
    sure = sorted(delay for delay, is_sure in peaks.values() if is_sure)

    order: list[int] = []
    if len(found) > 1:  # in an array, channels out of place would pass for delays
        shared = _peak(found.sum(axis=0), wanted.sum(axis=0))
        own, true = _overlap(found, wanted, shared[0] if shared[1] else 0)
        best = _order(own, true)
        if (shared[1] or sure) and _is_better(_likeness(own, true[best]), _likeness(own, true)):
            order, wanted = best, wanted[best]
            rows = [row for row in range(len(best)) if best[row] in rows]
            peaks = {row: _peak(found[row], wanted[row]) for row in rows}
    if not any(is_sure for _, is_sure in peaks.values()):
        return Fit({}, {}, error=1 - _likeness(found, wanted), related=_likeness(found, wanted) > 0.02)

    mean = wanted.mean(axis=0, keepdims=True)
    is_mono = len(found) > 1 and bool((found == found[:1]).all()) and _likeness(mean + 0 * wanted, wanted) < 0.98
    delays, measured, pairs = {}, {}, {}
    for row, (delay, is_sure) in peaks.items():
        after, before = _likeness(*_overlap(found[row], wanted[row], delay)), _likeness(found[row], wanted[row])
        delays[row + 1] = delay if is_sure and (after > before if is_mixture else _is_better(after, before)) else 0
        own, _ = pairs[row + 1] = _overlap(found[row], wanted[row], delays[row + 1])
        is_measurable = (is_sure or not own.any()) and not is_mono
        measure = _held_gain if is_mixture else _estimate_gain
        measured[row + 1] = measure(*pairs[row + 1]) if is_measurable else (1.0, False)
    off = [abs(gain) for gain, is_sure in measured.values() if is_sure]
    gains = {  # a channel in doubt goes with one that is not
        channel: gain if any(0.85 * each <= abs(gain) <= each / 0.85 for each in off) else float(np.sign(gain) or 1)
        for channel, (gain, _) in measured.items()
    }
    error = sum(_dot(*[own - gains[channel] * true] * 2) for channel, (own, true) in pairs.items())
    return Fit(delays, gains, tuple(i + 1 for i in order), is_mono, error / (_dot(found[rows], found[rows]) + 1e-300))
