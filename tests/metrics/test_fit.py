"""The one check of how signals fit: each fault is named with its figure, and an ordinary signal has none."""

import numpy as np
import pytest

from lightning_sep.audio import io
from lightning_sep.data.corpus import Corpus
from lightning_sep.metrics.fit import best_channel, fit_of
from tests.support import RATE, SHARED, stems

VOCALS, BASS = stems(seconds=3)
FAULTS = {
    "": lambda x: x,
    "is 400 samples late, a delay of 50 ms": lambda x: np.roll(x, 400, -1),
    "is 1 sample early, a delay of -0.125 ms": lambda x: np.roll(x, -1, -1),
    "is 9000 samples late, a delay of 1125 ms": lambda x: np.roll(x, 9000, -1),
    "is 3 samples late in channel 2, a delay of 0.375 ms": lambda x: np.stack([x[0], np.roll(x[1], 3)]),
    "has inverted polarity": lambda x: -x,
    "has inverted polarity in channel 2": lambda x: x * [[1], [-1]],
    "has its channels in the order 2, 1": lambda x: x[::-1],
    "has one signal in all its channels": lambda x: x.mean(axis=0) + 0 * x,
    "is silent in channel 2": lambda x: x * [[1], [0]],
    "has its channels in the order 2, 1 and is 80 samples late, a delay of 10 ms": lambda x: np.roll(x[::-1], 80, -1),
}


@pytest.mark.parametrize("is_mixture", [False, True])
@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_is_named(words, is_mixture):
    found = VOCALS + (1.0 if is_mixture else 0.1) * BASS
    assert fit_of(FAULTS[words](found), VOCALS, is_mixture).faults(RATE) == words


@pytest.mark.parametrize("level", [1e-12, 1, 32768])
@pytest.mark.parametrize("gain", [0.5, 2, -0.25])
def test_a_gain_is_measured_at_any_level(gain, level):
    for is_mixture, found in ((True, VOCALS + BASS), (False, VOCALS + 0.03 * BASS)):
        fit = fit_of(level * gain * found, level * VOCALS, is_mixture)
        assert list(fit.gains.values()) == pytest.approx([gain] * 2, rel=0.03)


def test_what_a_filter_or_chance_does_is_no_fault():
    tone = np.sin(np.arange(RATE) / 3)[None]
    for found, wanted in ((tone, tone), (VOCALS + BASS, VOCALS), (VOCALS[:, :3], VOCALS[:, :3]), (0 * BASS, BASS)):
        assert fit_of(found, wanted).faults(RATE) == ""
    other = fit_of(stems(seconds=3, seed=1)[0], VOCALS)
    assert (other.related, other.faults(RATE)) == (False, "")


def test_the_microphone_that_holds_a_reference_is_found():
    array = np.concatenate([np.roll(VOCALS[:1], delay, -1) + np.roll(BASS[:1], -delay, -1) for delay in (2, 0, -3)])
    assert [best_channel(array, VOCALS[:1], expected) for expected in range(3)] == [1, 1, 1]
    assert best_channel(array[[1, 1]], VOCALS[:1], 1) == 1


@pytest.mark.shared
def test_a_real_systems_estimates_fit_until_they_are_moved():
    track = Corpus(SHARED / "stereo_songs").tracks("test")[0]
    mixture, references = track.load()
    for name, reference in zip(track.sources, references, strict=True):
        estimate = io.read(next((SHARED / "stereo_songs_wave_u_net" / track.name).glob(f"{name}.*")))[0]
        assert fit_of(estimate, reference).faults(44100) == fit_of(mixture, reference, True).faults(44100) == ""
        assert fit_of(np.roll(estimate, 1105, -1), reference).delays == {1: 1105, 2: 1105}
        assert fit_of(mixture / 2, reference, True).gains == pytest.approx({1: 0.5, 2: 0.5}, abs=0.01)
