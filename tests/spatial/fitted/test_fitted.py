"""What CNMF, MNMF, SSEM and BAEM have in common."""

from functools import partial

import pytest
import torch

import lightning_sep as ls

CNMF = partial(ls.CNMF, 16000, iterations=12, spatial_iterations=6, components=3, directions=8)
STAGES = {
    "cnmf": CNMF,
    "cnmf_rand": partial(CNMF, variant="rand"),
    "cnmf_wiener": partial(CNMF, reconstruction="wiener"),
    "mnmf": partial(ls.PanningMNMF, 12, 3),
    "ssem": partial(ls.SSEM, iterations=8),
    "baem": ls.BAEM,
    "baem_ssem": partial(ls.BAEM, ssem_iterations=2, warm_up=2, presence=1),
}
every_stage = pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)


def inputs(channels=2):
    torch.manual_seed(0)
    return torch.randn(2, channels, 33, 20, dtype=torch.complex64), torch.rand(2, 2, 33, 20)


@every_stage
@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("case", ["silence", "identical channels", "gaps", "loud"])
def test_hard_input_gives_images_that_add_up(stage, channels, case):
    mixture, psd = inputs(channels)
    if case == "silence":
        mixture, psd = 0 * mixture, 0 * psd
    elif case == "identical channels":
        mixture[:] = mixture[:, :1].clone()
    elif case == "gaps":
        mixture[..., 5:15] = mixture[:, :, 20:] = mixture[0, 0] = psd[:, 0, :9] = 0
    else:
        mixture, psd = 1e12 * mixture, 1e24 * psd
    torch.testing.assert_close(stage()(mixture, psd).sum(dim=1), mixture, rtol=0, atol=1e-4 * mixture.abs().max())


@every_stage
def test_the_seed_alone_fixes_the_result(stage):
    mixture, psd = inputs()
    first = stage(seed=1)(mixture, psd)
    torch.manual_seed(99)
    assert torch.equal(stage(seed=1)(mixture[1:], psd[1:]), first[1:])
    assert not torch.equal(stage(seed=2)(mixture, psd), first)


@every_stage
def test_padding_is_ignored(stage):
    mixture, psd = inputs()
    padded = stage()(mixture, psd, torch.tensor([12, 20]))
    assert torch.equal(padded[:1, ..., :12], stage()(mixture[:1, ..., :12], psd[:1, ..., :12]))
    assert not padded[0, ..., 12:].any()


@pytest.mark.parametrize("name", ["cnmf", "ssem", "baem"])
def test_a_geometry_of_another_size_is_refused(name):
    with pytest.raises(ls.LightningSepError, match="the array has 6 microphones but the audio has 2 channels"):
        STAGES[name](array="chime3")(*inputs())
