import numpy as np
import pytest
import torch

import lightning_sep as ls
from tests.spatial.em.em_reference import reference_em
from tests.support import RATE, assert_adds_up, stems, untrained


def test_the_chain_is_algorithm_2():
    separator = untrained(refiners=2).eval()
    waveform = torch.tensor(stems().sum(0))
    mixture, covariance = separator.stft(waveform)[None], None
    with torch.no_grad():
        psd = separator.estimator(mixture)
        for refiner in separator.refiners:
            _, spectra, covariance = reference_em(mixture[0].numpy(), psd[0].numpy(), 2, "weighted", start=covariance)
            psd = refiner(torch.tensor(spectra).float()[None], mixture)
    images, _, _ = reference_em(mixture[0].numpy(), psd[0].numpy(), 2, "weighted", start=covariance)
    found = torch.stack(list(separator.separate(waveform, RATE).values()))
    torch.testing.assert_close(found, separator.stft.inverse(torch.tensor(images), RATE).float(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("spatial", [ls.MultichannelEM(), ls.RatioMask()])
@pytest.mark.parametrize(
    ("channels", "length", "rate"), [(1, 1, 44100), (2, 20, RATE), (6, 3001, 44100), (2, 999, 4000)]
)
def test_stems_add_up_at_any_rate_length_and_channel_count(spatial, channels, length, rate):
    waveform = np.random.default_rng(0).standard_normal((channels, length)) + 3
    found = untrained(spatial=spatial).separate(waveform, rate)
    assert list(found) == ["vocals", "bass"]
    assert found["bass"].shape == waveform.shape
    np.testing.assert_allclose(sum(found.values()), waveform, atol=1e-4)  # the offset and the unheard band are back
    assert_adds_up(untrained(spatial=spatial), waveform)


def test_the_band_above_the_models_goes_to_the_source_that_reaches_up_to_it(trained):
    time = np.arange(32000) / 32000
    voice, low, air = (0.1 * np.sin(2 * np.pi * hertz * time)[None] for hertz in (2700, 1300, 9000))
    found = ls.load(trained).separate(voice + low + air, 32000)
    assert (found["vocals"] * air).sum() / (air**2).sum() > 0.9


def test_level_and_silence(trained):
    separator, waveform = ls.load(trained), stems().sum(0)
    loud, quiet = (separator.separate(gain * waveform, RATE)["vocals"] for gain in (1, 1e-5))
    np.testing.assert_allclose(quiet * 1e5, loud, atol=1e-4)
    assert not separator.separate(0 * waveform, RATE)["vocals"].any()


def test_separating_takes_the_kernel_and_leaves_the_training_mode():
    separator = untrained(spatial=ls.MultichannelEM(backend="numba")).train()  # this backend refuses gradients
    first, second = (separator.separate(stems().sum(0), RATE)["bass"] for _ in range(2))
    assert np.array_equal(first, second)
    assert separator.estimator.dropout.training


def test_gradients_reach_every_network_through_the_em():
    separator = untrained()
    separator(torch.tensor(stems(seconds=0.2).sum(0))[None])[:, 0].square().sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in separator.parameters())


@pytest.mark.parametrize("rate", [RATE, 11025])
def test_the_trace_ends_with_the_result(rate):
    separator, waveform = untrained(), stems().sum(0)
    steps = list(separator.trace(waveform, rate))
    assert [step[:2] for step in steps] == [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]
    np.testing.assert_allclose(steps[-1][2][0], separator.separate(waveform, rate)["vocals"], atol=1e-6)


@pytest.mark.parametrize(
    ("waveform", "message"),
    [
        (np.zeros(100), "must be .channel, sample"),
        (np.zeros((8000, 2)), "must be .channel, sample"),
        (np.zeros((2, 100), np.int16), "floating-point"),
        (torch.full((2, 100), torch.nan), "NaN"),
    ],
)
def test_bad_waveforms_are_refused(waveform, message):
    with pytest.raises(ls.LightningSepError, match=message):
        untrained().separate(waveform, RATE)


def test_stems_are_the_mean_over_speeds_and_a_model_file_keeps_them(tmp_path):
    separator, mixture = untrained(), stems().sum(0)
    each = [separator.stems(mixture, rate) for rate in (RATE, round(0.9 * RATE), round(1.2 * RATE))]
    separator.speeds = [0.9, 1.2]
    ls.save(separator, tmp_path / "model.safetensors")
    assert not np.allclose(each[0], each[1], atol=1e-3)
    assert np.allclose(ls.load(tmp_path / "model.safetensors").stems(mixture, RATE), np.mean(each, axis=0), atol=1e-6)


def test_a_fitted_stage_hears_the_true_speed_alone():
    separator, mixture = untrained(refiners=0), stems().sum(0)
    separator.spatial = ls.CNMF(RATE, iterations=2, spatial_iterations=1, components=2)
    alone, separator.speeds = separator.stems(mixture, RATE), [0.9]
    assert np.array_equal(separator.stems(mixture, RATE), alone)
