import numpy as np
import pytest
import torch

import lightning_sep as ls
from tests.support import RATE, SMALL_NETWORKS, stems, untrained

SIZES = {"bands": 4, "features": 4, "hidden_size": 4, "mask_size": 4}


def chain(sources=("vocals", "bass"), spatial=None):
    separator = untrained(0, sources, spatial)
    separator.refiners.append(ls.BandSplitRefiner(33, len(sources), RATE, **SIZES))
    torch.nn.init.normal_(separator.refiners[0].gains.weight, std=0.1)
    return separator.eval()


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("spatial", [ls.MultichannelEM(2), ls.RatioMask()])
def test_it_takes_any_array_in_any_order_at_any_level(channels, spatial):
    separator, mixture = chain(("a", "b", "c"), spatial), stems(3, 0.5, channels).sum(0)
    found = separator.stems(mixture, RATE)
    assert np.abs(found - separator.with_refiners(0).stems(mixture, RATE)).max() > 1e-3
    np.testing.assert_allclose(separator.stems(mixture[::-1] * 100, RATE)[:, ::-1] / 100, found, atol=2e-4)


@pytest.mark.parametrize("gains", [[0, 0, 0], [1, 0, 1]])
def test_gradients_through_both_filters_are_finite_with_dead_microphones(gains):
    separator, sources = chain(), torch.from_numpy(stems(2, 0.3, 3))[None] * torch.tensor(gains)[:, None]
    (separator(sources.sum(1)) - sources).square().sum().backward()
    gradients = [parameter.grad for parameter in separator.parameters() if parameter.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert bool(separator.estimator.output.weight.grad.any()) == any(gains)


def test_it_follows_a_trained_estimator_from_the_command_line(cli, corpus, trained, tmp_path):
    settings = ["refiner=band_split", *(f"model.refiner.{key}={size}" for key, size in SIZES.items())]
    settings += [*SMALL_NETWORKS[2:7], "optimizer.freeze=[estimator]", "trainer.max_steps=2"]
    assert (
        cli("finetune", trained / "stages/estimator", f"data.root={corpus}", f"run_dir={tmp_path}", *settings)[0] == 0
    )
    (refiner,) = ls.load(tmp_path).refiners
    assert isinstance(refiner, ls.BandSplitRefiner)
    assert refiner.gains.weight.any()
