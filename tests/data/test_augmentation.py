import numpy as np
import pytest

from lightning_sep.data.augmentation import Augmentation

CLICK = np.eye(1, 8000, 100, dtype=np.float32).repeat(2, axis=0)


def test_equalisation_stays_within_its_range_and_keeps_the_energy():
    filtered = Augmentation(equalize_db=6).filter(CLICK, 8000, np.random.default_rng(0))
    assert 1 < np.ptp(20 * np.log10(np.abs(np.fft.rfft(filtered[0])))) < 12.1
    assert np.linalg.norm(filtered) == pytest.approx(np.linalg.norm(CLICK))


def test_reverberation_follows_the_sound():
    filtered = Augmentation(reverb=1).filter(CLICK, 8000, np.random.default_rng(0))
    assert np.abs(filtered[:, :90]).max() < 0.01 * np.abs(filtered[:, 300:]).max()
    assert np.linalg.norm(filtered) == pytest.approx(np.linalg.norm(CLICK))
