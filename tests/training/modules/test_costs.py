import math

import numpy as np
import pytest
import torch

from lightning_sep.training.modules import costs

ESTIMATE, TARGET = torch.tensor([1.0, 3.0]).reshape(1, 2, 1, 1), torch.tensor([2.0, 3.0]).reshape(1, 2, 1, 1)


def test_magnitude_costs_by_hand():
    assert costs.mean_squared_error(ESTIMATE, TARGET) == pytest.approx(1 / 4)
    assert costs.itakura_saito(ESTIMATE, TARGET, 0) == pytest.approx((4 - math.log(4) - 1) / 2)
    assert costs.kullback_leibler(ESTIMATE, TARGET, 0) == pytest.approx((2 * math.log(2) - 2 + 1) / 2)
    assert costs.cauchy(ESTIMATE, TARGET, 0) == pytest.approx((1.5 * math.log(5 * 18) - math.log(3)) / 2)


def test_phase_sensitive_cost_by_hand():
    # Masks 0.1 and 0.9 of |x| = 2, against the sources' parts in phase with x: 0.5 and 1.5.
    sources = torch.tensor([1 + 0.5j, -1 + 1.5j]).reshape(1, 2, 1, 1)
    assert costs.phase_sensitive(ESTIMATE, sources.sum(1, keepdim=True), sources) == pytest.approx(2 * 0.3**2 / 4)


@pytest.mark.parametrize("name", [*costs.MAGNITUDE_COSTS, "ps"])
def test_costs_and_gradients_are_finite_at_zero(name):
    estimate = torch.zeros(1, 2, 1, 2, requires_grad=True)
    target = torch.tensor([0.0, 1.0]).expand(1, 2, 1, 2)
    if name == "ps":
        cost = costs.phase_sensitive(estimate, 2 * target[:, :1].cfloat(), target.cfloat())
    else:
        cost = costs.MAGNITUDE_COSTS[name](estimate, target)
    cost.backward()
    assert cost.isfinite()
    assert estimate.grad.isfinite().all()


def test_the_penalty_spares_biases():
    layer = torch.nn.Linear(2, 1)
    layer.load_state_dict({"weight": torch.tensor([[3.0, 4.0]]), "bias": torch.tensor([100.0])})
    assert costs.weight_penalty(layer) == 12.5


def test_targets_are_equations_1_19_and_1_20():
    torch.manual_seed(0)
    images = torch.randn(1, 2, 3, 4, 30, dtype=torch.complex64) * torch.tensor([1, 0.5j, 0.2])[:, None, None]
    c = images[0].permute(0, 2, 3, 1).numpy().astype(complex)[..., None]
    outer = c @ c.conj().swapaxes(-1, -2)
    covariance = 3 * (outer / (abs(c) ** 2).sum(-2, keepdims=True)).mean(axis=2, keepdims=True)
    expected = np.sqrt(np.trace(np.linalg.inv(covariance) @ outer, axis1=-2, axis2=-1).real / 3)
    np.testing.assert_allclose(costs.target_magnitudes(images)[0], expected, rtol=1e-3)
    np.testing.assert_allclose(costs.target_magnitudes(images, torch.tensor([7]))[0], expected[..., [7]], rtol=1e-3)


def test_targets_of_a_centred_source_with_a_pause_and_of_a_silent_one():
    images = torch.zeros(1, 2, 2, 1, 4, dtype=torch.complex64)
    images[0, 0, :, 0, :2] = 2j
    expected = torch.tensor([[2**0.5, 2**0.5, 0, 0], [0, 0, 0, 0]])
    torch.testing.assert_close(costs.target_magnitudes(images)[0, :, 0], expected, atol=1e-4, rtol=0)
