import numpy as np
import pytest
import torch
from scipy import linalg

import lightning_sep as ls
from lightning_sep.audio.stft import power
from lightning_sep.spatial import hermitian
from lightning_sep.spatial.fitted import nmf
from lightning_sep.spatial.fitted.cnmf import DirectionalModel, doa_kernels, look_directions
from lightning_sep.spatial.fitted.mnmf import PanningModel
from tests.support import delayed, sdr, voice

UPDATES = ["update_weights", "update_kernels", "update_bases", "update_gains"]


def toy(channels, bins=5, frames=30):
    torch.manual_seed(0)
    microphones = np.random.default_rng(0).uniform(-0.1, 0.1, (channels, 3))
    kernels = doa_kernels(microphones, look_directions(microphones, 6), np.linspace(0, 4000, bins))
    vectors = torch.randn(channels, bins, frames, dtype=torch.complex64)
    model = DirectionalModel(vectors, kernels, nmf.random_factor(2, 6).double(), torch.ones(2, bins, frames))
    model.factorize(nmf.random_factor(2, bins, 3), nmf.random_factor(2, 3, frames))
    return model


def state(model):
    """W, and the products in which the normalisations cancel: z y, and y."""
    spectra, weights = model.spectra.double().numpy(), model.weights.numpy()
    return hermitian.unpack(model.kernels).numpy(), np.einsum("so,sft->soft", weights, spectra)


def transcription(model, update):
    """The updates as printed, with a matrix for every bin, source and direction."""
    z, b, g = (each.double().numpy() for each in (model.weights, model.bases, model.gains))
    kernels, x, y = hermitian.unpack(model.kernels).numpy(), model.observation.vectors.numpy().astype(complex), b @ g
    filters = np.einsum("so,foab->fsab", z, kernels)
    p = np.linalg.inv(np.einsum("sft,fsab->ftab", y, filters) + 1e-6 * np.eye(len(x)))
    q = p @ np.einsum("aft,bft->ftab", x, x.conj()) @ p

    def ratio(pattern, *operands):
        return np.sqrt(np.einsum(pattern, q, *operands).real / np.einsum(pattern, p, *operands).real)

    if update == "update_weights":
        z = z * ratio("ftab,foba,sft->so", kernels, y)
    elif update == "update_bases":
        b = b * ratio("ftab,fsba,skt->sfk", filters, g)
    elif update == "update_gains":
        g = g * ratio("ftab,fsba,sfk->skt", filters, b)
    else:
        a, c = (np.einsum("so,sft,ftab->foab", z, y, each) for each in (p, q))
        for index in np.ndindex(kernels.shape[:2]):
            root, target = linalg.sqrtm(a[index]), kernels[index] @ c[index] @ kernels[index]
            kernels[index] = np.linalg.inv(root) @ linalg.sqrtm(root @ target @ root) @ np.linalg.inv(root)
    return kernels, np.einsum("so,sft->soft", z, b @ g)


@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize("update", UPDATES)
def test_each_update_equals_a_plain_transcription(channels, update):
    model = toy(channels)
    expected = transcription(model, update)
    getattr(model, update)()
    for found, wanted in zip(state(model), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("channels", [2, 3])
def test_every_update_lowers_the_cost(channels):
    model = toy(channels)
    costs = [model.cost()]
    for update in UPDATES * 10:
        getattr(model, update)()
        costs.append(model.cost())
    assert (np.diff(costs) < 0).all()


def test_the_panning_model_lowers_its_cost():
    torch.manual_seed(0)
    model = PanningModel(torch.rand(2, 9, 30) + 0.01, nmf.random_factor(2, 9, 3), nmf.random_factor(2, 3, 30))
    costs = [model.cost()]
    for _ in range(20):
        model.step()
        costs.append(model.cost())
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize("divergence", ["kl", "is"])
def test_plain_nmf_approaches_a_product_of_its_rank(divergence):
    torch.manual_seed(0)
    target, start = torch.rand(9, 2) @ torch.rand(2, 30) + 0.01, nmf.random_factor(9, 3)
    errors = [(torch.matmul(*nmf.factorize(target, start, n, divergence)) - target).norm() for n in (1, 10000)]
    assert errors[1] < 0.05 * errors[0]


@pytest.mark.parametrize(
    "stage",
    [
        ls.CNMF(8000, "pair_1m", iterations=30, spatial_iterations=15, components=8, **options)
        for options in ({}, {"variant": "fix"}, {"reconstruction": "wiener"}, {"joint": True})
    ]
    + [ls.PanningMNMF(30, 8)],
)
def test_two_voices_are_separated_from_leaky_spectra(stage):
    images = np.stack(
        [
            delayed(voice(2, 8000, 130, 0), [0, 0.001], 8000) * [[1], [0.6]],
            delayed(voice(2, 8000, 210, 1), [0.0007, 0], 8000) * [[0.6], [1]],
        ]
    )
    stft = ls.STFT(512)
    spectra = stft(torch.from_numpy(images).float())
    psd = power(spectra).mean(dim=1)
    found = stft.inverse(stage(spectra.sum(0)[None], (psd + 0.03 * psd.flip(0))[None])[0], images.shape[-1]).numpy()
    assert sdr(images[0], found[0]) > sdr(images[0], images.sum(0) / 2) + 4
