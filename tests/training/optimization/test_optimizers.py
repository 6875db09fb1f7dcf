import pytest
import torch

from lightning_sep.training.optimization.muon import Muon, orthogonalize


@pytest.mark.parametrize("shape", [(3, 8, 20), (3, 20, 8)])
def test_orthogonalizing_keeps_the_directions_and_evens_their_strengths(shape):
    matrices = torch.randn(shape, generator=torch.manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    core = left.mT @ orthogonalize(matrices) @ right.mT
    torch.testing.assert_close(core.diagonal(dim1=1, dim2=2), torch.ones(3, 8), atol=0.35, rtol=0)
    torch.testing.assert_close(core, torch.diag_embed(core.diagonal(dim1=1, dim2=2)), atol=1e-4, rtol=0)


def test_muon_fits_weights_and_biases():
    torch.manual_seed(0)
    layer, inputs = torch.nn.Linear(8, 6), torch.randn(64, 8)
    targets, optimizer = torch.nn.Linear(8, 6)(inputs).detach() + 1, Muon(layer.parameters(), lr=0.02)
    for _ in range(200):
        optimizer.zero_grad()
        (loss := (layer(inputs) - targets).square().mean()).backward()
        optimizer.step()
    assert loss < 0.01
