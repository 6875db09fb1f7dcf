"""What is saved is what runs, however a chain was edited in Python."""

import numpy as np
import pytest
import torch

import lightning_sep as ls
from lightning_sep.networks import ESTIMATORS, Estimator
from tests.support import RATE, stems, untrained


def band_split():
    torch.manual_seed(0)
    network = ls.BandSplitRNN(33, 2, RATE, bands=2, features=4, hidden_size=4, blocks=1, second_pass=True)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return ls.Separator(["vocals", "bass"], RATE, ls.STFT(64), network, ls.MultichannelEM(2), front_end=None)


def aligned():
    separator = untrained(0)
    separator.front_end = ls.FrontEnd()
    return separator


def reopened(separator, tmp_path):
    ls.save(separator, tmp_path / "model.safetensors")
    return ls.load(tmp_path / "model.safetensors")


@pytest.mark.parametrize(
    ("make", "part", "name", "value"),
    [
        (band_split, "estimator", "second_pass", False),
        (band_split, "estimator", "segment_frames", 16),
        (band_split, "spatial", "update", "exact"),
        (untrained, "estimator", "input_exponent", 0.5),
        (aligned, "front_end", "max_delay", 1e-5),
        (lambda: ls.model_based("baem", sample_rate=RATE, iterations=2), "spatial", "noise_components", 2),
        (
            lambda: untrained(0, spatial=ls.CNMF(RATE, iterations=2, spatial_iterations=1)),
            "spatial",
            "array",
            "pair_1m",
        ),
    ],
)
def test_an_edit_takes_effect_and_is_saved(tmp_path, make, part, name, value):
    separator, mixture = make(), stems(seconds=0.5).sum(0)
    mixture[1] = np.roll(mixture[1], 3)
    before = separator.stems(mixture, RATE)
    setattr(getattr(separator, part), name, value)
    after = separator.stems(mixture, RATE)
    assert not np.array_equal(before, after)
    np.testing.assert_array_equal(reopened(separator, tmp_path).stems(mixture, RATE), after)


def test_an_edit_reaches_the_layer_that_it_is_for():
    separator = untrained(0, dropout=0.5)
    separator.estimator.dropout = 0.0
    assert separator.estimator.dropout.p == separator.describe()["estimator"]["dropout"] == 0


@pytest.mark.parametrize(
    ("part", "name", "value", "message"),
    [
        ("spatial", "update", "simplified", "did you mean 'weighted_simplified'"),
        ("spatial", "spatial_updates", -1, "greater than or equal to 0"),
        ("estimator", "hidden_size", 32, "the layers of a DNN cannot change"),
    ],
)
def test_a_bad_edit_is_refused_and_changes_nothing(part, name, value, message):
    separator = untrained()
    with pytest.raises(ls.LightningSepError, match=message):
        setattr(getattr(separator, part), name, value)
    assert separator.describe() == untrained().describe()


@pytest.mark.parametrize(
    ("name", "value"), [("stft", ls.STFT(128)), ("sources", ["a", "b", "c"]), ("spatial", ls.CNMF(16000))]
)
def test_a_chain_that_would_not_open_does_not_replace_a_good_file(tmp_path, name, value):
    separator = reopened(untrained(), tmp_path)
    setattr(separator, name, value)
    with pytest.raises(ls.LightningSepError, match="not written, since it would not open"):
        reopened(separator, tmp_path)
    assert ls.load(tmp_path / "model.safetensors").describe() == untrained().describe()


def test_a_change_that_no_setting_holds_is_named(tmp_path):
    separator = untrained(0, dropout=0.5)
    separator.estimator.dropout.p = 0.1
    with pytest.warns(match="does not keep the changes to dropout.p"):
        reopened(separator, tmp_path)


def test_a_users_part_keeps_its_edits(forgetting, tmp_path):
    @ESTIMATORS.register("tilted")
    class Tilted(Estimator):
        def __init__(self, tilt: float = 1.0):
            super().__init__()
            self.tilt = tilt

    separator = ls.Separator(["a", "b"], RATE, ls.STFT(64), Tilted(), ls.RatioMask())
    separator.estimator.tilt = 2.0
    assert reopened(separator, tmp_path).estimator.tilt == 2
