import pytest
import torch

import lightning_sep as ls
from lightning_sep.networks.band_split import BandSplitRNN
from lightning_sep.spatial.array.beamformer import beamform
from tests.support import RATE, stems


def test_it_cancels_an_interferer_even_where_both_sound():
    generator = torch.manual_seed(0)
    directions = torch.randn(2, 1, 3, 5, 1, dtype=torch.complex64, generator=generator)
    sounds = torch.randn(2, 1, 1, 5, 4000, dtype=torch.complex64, generator=generator)
    target, interferer = directions * sounds
    mask = sounds[0, :, 0].abs().square() / sounds[:, :, 0].abs().square().sum(0)
    target_alone = torch.arange(4000) % 2 == 0
    apart = torch.where(target_alone, target, interferer)
    mixture = torch.cat([apart, (target + interferer)[..., :20]], dim=-1)
    found = beamform(mixture, torch.cat([target_alone.expand_as(mask), mask[..., :20]], dim=-1))
    assert (found[..., -20:] - target[..., :20]).norm() < 0.05 * target[..., :20].norm()


@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 0)], ids=["identical", "dead", "silent"])
def test_a_second_pass_and_its_gradient_stay_finite(gains):
    stft = ls.STFT(64)
    network = BandSplitRNN(stft.bins, 3, RATE, 3, 4, 4, 1, 8, second_pass=True)
    psd = network(stft(torch.tensor(stems(channels=1).sum(0)) * torch.tensor(gains)[:, None])[None])
    psd.sum().backward()
    assert psd.shape[1] == 3
    assert psd.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
