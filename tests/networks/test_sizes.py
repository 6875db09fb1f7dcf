"""Each paper-sized network against its description."""

from itertools import pairwise

import pytest
import torch

import lightning_sep as ls
from lightning_sep.training.config.composing import compose
from lightning_sep.training.modules.mad_twinnet import Twin
from lightning_sep.training.run.stages import describe_chain


def outline(experiment, sources, rate=44100):
    with torch.device("meta"):
        description = describe_chain(compose([f"experiment={experiment}"]), list("abcd"[:sources]), rate)
        return ls.Separator.from_description(description)


def count(module):
    return sum(parameter.numel() for parameter in module.parameters())


def dense(*sizes):
    return sum((inputs + 1) * outputs for inputs, outputs in pairwise(sizes))


def recurrent(gates, inputs, units):
    return gates * units * (inputs + units + 2)


def test_nugraha_speech():
    chain, config = outline("nugraha_speech", 2, 16000), compose(["experiment=nugraha_speech"])
    assert list(map(count, chain.networks)) == [dense(513, *[1026] * 4), *[dense(*[1026] * 5)] * 2]
    assert [network.whitening.projection.shape[0] for network in chain.networks] == [5 * 513, 5 * 1026, 5 * 1026]
    assert (chain.spatial.spatial_updates, config["model"]["module"]["cost"]) == (20, "kl")


def test_cnn_autoencoder():
    network = outline("cnn_autoencoder", 4).estimator
    code = 30 * (30 - 12 + 1)
    assert count(network) == dense(513, 50) + dense(50 * 12, 30) + dense(code, 128) + 4 * dense(128, code) + 4
    assert network.masks(torch.empty(7, 30, 513, device="meta")).shape == (7, 4, 30, 513)


def test_mad_twinnet():
    network = outline("mad_twinnet", 2).estimator
    decoder = recurrent(3, 1488, 1488) + dense(1488, 2049)
    assert count(network) == 2 * recurrent(3, 744, 744) + decoder + dense(2049, 1024, 2049)
    inputs = torch.empty(16, 60, 2049, device="meta")
    assert (encoding := network.encode(inputs)).shape == (16, 40, 1488)
    assert [part.shape for part in network.filter(encoding, inputs)] == [(16, 1, 40, 2049)] * 2
    with torch.device("meta"):
        assert count(Twin(network, 2049)) == decoder + dense(1488, 1488)


def test_grais():
    assert list(map(count, outline("grais", 2).networks)) == [dense(*[1025] * 5), dense(2050, 4100, 4100, 4100, 2050)]
    assert outline("grais_n", 2).refiners[0].bases.shape == (2, 1025, 80)
    assert not outline("grais_s", 2).refiners
    settings = [compose([f"experiment=grais_d{n}"])["model"]["refiner_module"] for n in (0, 2, 4)]
    assert [each["discrimination"] for each in settings] == [0, 0.2, 0.4]


def test_band_split():
    network = outline("band_split", 4).estimator
    assert (len(network.widths), sum(network.widths)) == (41, 1025)
    assert network.widths[0] < network.widths[20] < network.widths[-1]
    blocks = 2 * 12 * (2 * recurrent(4, 128, 256) + dense(512, 128) + 2 * 128)
    bands = sum(dense(3 * width, 128) + dense(128, 512, 4 * 3 * width) for width in network.widths)
    assert count(network) == blocks + bands + 2 * 128


@pytest.mark.parametrize(
    "options",
    [{}, {"vertical_fraction": 0.33, "max_pool": True, "dropout": 0.5}, {"vertical_fraction": 0.5, "tied": False}],
)
def test_the_autoencoders_variants_share_out_the_mixture(options):
    mixture = torch.randn(2, 1, 33, 47, dtype=torch.complex64)
    psd = ls.CNNAutoencoder(33, 3, **options).eval()(mixture)
    torch.testing.assert_close(psd.sqrt().sum(dim=1, keepdim=True), mixture.abs())


def test_mad_twinnet_runs_per_channel_and_takes_the_predominant_one():
    network = ls.MaDTwinNet(33, 2, 16000, prior="predominant", open_masks=True).eval()
    mixture = torch.randn(1, 2, 33, 70, dtype=torch.complex64) * torch.tensor([1, 9])[:, None, None]
    images = network.images(mixture)
    torch.testing.assert_close(images[:, :, 1:], network.images(mixture[:, 1:]))
    torch.testing.assert_close(images.sum(dim=1), mixture)
    torch.testing.assert_close(network(mixture), images[:, :, 1].abs().square())
