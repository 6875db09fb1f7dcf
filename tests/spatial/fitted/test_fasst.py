import numpy as np
import pytest
import torch
from scipy import linalg

import lightning_sep as ls
from lightning_sep.spatial import hermitian
from lightning_sep.spatial.array.geometry import SOUND_SPEED, as_geometry, distances, positions
from lightning_sep.spatial.fitted import multilevel, talkers
from lightning_sep.spatial.fitted.fasst_em import BinaryActivationEM, SubsourceEM
from tests.support import delayed, sdr, voice

BINS, FRAMES = 9, 40
NOISE = torch.full((BINS,), 0.01, dtype=torch.float64)


class Recorded:
    """A spectral model that stays as it is, and keeps what it was asked to fit."""

    def __init__(self):
        self.psd = torch.rand(BINS, FRAMES) + 0.1

    def update(self, target, weights=None):
        self.target, self.weights = target, weights


def toy(channels, recorded=False):
    generator = torch.manual_seed(0)
    mixture = torch.randn(channels, BINS, FRAMES, dtype=torch.complex64) * torch.rand(BINS, FRAMES)
    factors = torch.randn(2, BINS, channels, 2 * channels, dtype=torch.complex128)
    models = [
        multilevel.talker_model(torch.rand(BINS, 5), FRAMES, ["G_ex", "U_ft", "G_ft"], generator),
        multilevel.noise_model(BINS, FRAMES, 3, generator),
    ]
    return mixture, [Recorded(), Recorded()] if recorded else models, factors @ factors.mH


@pytest.mark.parametrize("channels", [2, 3])
def test_an_ssem_step_equals_algorithm_1(channels):
    mixture, models, covariance = toy(channels, recorded=True)
    em = SubsourceEM(mixture, models, covariance)
    em.step(NOISE)
    for f in range(BINS):
        a, r_xs, r_s = np.hstack([linalg.sqrtm(r) for r in covariance[:, f].numpy()]), 0, 0
        for n, x in enumerate(mixture[:, f].T.numpy().astype(complex)):
            prior = np.diag(np.repeat([float(model.psd[f, n]) for model in models], channels))
            gain = prior @ a.conj().T @ np.linalg.inv(a @ prior @ a.conj().T + 0.01 * np.eye(channels))
            r_x = np.outer(x, x.conj())
            moment = gain @ r_x @ gain.conj().T + (np.eye(2 * channels) - gain @ a) @ prior
            r_xs, r_s = r_xs + r_x @ gain.conj().T, r_s + moment
            expected = moment.diagonal().real.reshape(2, channels).mean(axis=1)
            np.testing.assert_allclose([model.target[f, n] for model in models], expected, rtol=1e-4)
        np.testing.assert_allclose(np.hstack(em.mixing[:, f].numpy()), r_xs @ np.linalg.inv(r_s), atol=1e-4)


@pytest.mark.parametrize("channels", [2, 3])
def test_a_baem_step_equals_algorithm_2(channels):
    mixture, models, covariance = toy(channels, recorded=True)
    prior = np.array([0.3, 0.7])[:, None, None]
    em = BinaryActivationEM(mixture, models, covariance, torch.tensor(prior).float())
    em.step()
    x, r, v = mixture.numpy().astype(complex), covariance.numpy(), np.stack([model.psd for model in models])
    r_x = np.einsum("aft,bft->ftab", x, x.conj())
    trace = np.einsum("jfab,ftba->jft", np.linalg.inv(r), r_x).real
    gamma = prior * np.exp(-trace / v) / (v**channels * np.linalg.det(r).real[..., None])
    gamma /= gamma.sum(axis=0)
    np.testing.assert_allclose(np.stack([model.weights for model in models]), gamma, atol=1e-5)
    np.testing.assert_allclose(np.stack([model.target for model in models]), trace / channels, rtol=1e-4, atol=1e-8)
    updated = np.einsum("jft,ftab->jfab", gamma / v, r_x) / gamma.sum(axis=2)[..., None, None]
    np.testing.assert_allclose(em.covariance, updated, atol=0.01)  # it adds a thousandth of a frame of the start


def test_a_factor_update_equals_equation_17():
    torch.manual_seed(0)
    b, c, d, e, xi, gamma = (torch.rand(shape) + 0.1 for shape in ((6, 4), (4, 3), (3, 5), (6, 5), (6, 5), (6, 5)))
    factors = [multilevel.Factor(values, values is c) for values in (b, c, d)]
    multilevel.SpectralModel(factors, [multilevel.Factor(e, False)]).update(xi, gamma)
    expected = c * (b.T @ (gamma * xi / e / (b @ c @ d) ** 2) @ d.T) / (b.T @ (gamma / (b @ c @ d)) @ d.T)
    torch.testing.assert_close([factor.values for factor in factors], [b, expected, d])


@pytest.mark.parametrize("channels", [2, 4])
def test_ssem_lowers_its_cost_while_the_noise_is_fixed(channels):
    em, costs = SubsourceEM(*toy(channels)), []
    for _ in range(20):
        costs.append(em.cost(NOISE))
        em.step(NOISE)
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize("regularization", [0, 20])
def test_baem_lowers_its_cost(regularization):
    em, costs = BinaryActivationEM(*toy(2), torch.tensor(0.5), regularization), []
    for _ in range(15):
        costs.append(em.cost())
        em.step()
    assert (np.diff(costs) < 0).all()


def scene(*places):
    """Talkers and as much noise at two microphones 1 m apart: (source, channel, sample)."""
    times = distances(np.array(places), positions(as_geometry("pair_1m"))) / SOUND_SPEED
    speech = [delayed(voice(2, pitch=130 + 70 * n, seed=2 * n), row - row[0]) for n, row in enumerate(times)]
    return np.stack([*speech, speech[0].std() * np.random.default_rng(0).standard_normal(speech[0].shape, np.float32)])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("baem", {}),
        ("baem", {"ssem_iterations": 3}),
        ("baem", {"array": "pair_1m", "positions": [[1, 2, 0]]}),
        ("ssem", {"iterations": 20}),
        ("baem", {"free": ["U_ex", "G_ex", "H_ex", "U_ft", "G_ft", "H_ft"]}),
        ("ssem", {"iterations": 20, "spacing": {"U_ex": 4, "H_ex": 2, "H_ft": 2}}),
    ],
)
def test_speech_at_0_db_beats_half_the_mixture(name, settings):
    images = scene([1, 2, 0])
    stems = ls.model_based(name, **settings).separate(images.sum(0), 16000)
    assert list(stems) == ["speech", "noise"]
    assert sdr(images[0], stems["speech"]) > sdr(images[0], images.sum(0) / 2) + 3


def test_talkers_come_in_the_order_of_their_positions():
    places = [[1, 2, 0], [-2, 1, 0]]
    images = scene(*places)
    stems = ls.model_based("baem", talkers=2, array="pair_1m", positions=places).separate(images.sum(0), 16000)
    assert min(sdr(images[n], stems[f"speech{n + 1}"]) for n in (0, 1)) > 4


def test_the_delays_of_two_talkers_are_found():
    mixture = ls.STFT(1024)(torch.tensor(delayed(voice(3), [0, 0.001]) + delayed(voice(3, 16000, 200, 3), [0.002, 0])))
    weights = talkers.prominence(mixture).expand(2, -1, -1)
    found = talkers.estimate_delays(mixture, np.linspace(0, 8000, 513), weights, 0.003)
    np.testing.assert_allclose(sorted(found[:, 1]), [-0.002, 0.001], atol=5e-5)


def test_a_talker_is_silent_outside_the_given_activity():
    speech = ls.model_based("baem", activity=[[[0, 1]], None]).separate(scene([1, 2, 0]).sum(0), 16000)["speech"]
    assert np.abs(speech[:, 17500:]).max() < 1e-4 < speech[:, :15000].std()


def test_diffuse_sound_is_coherent_at_low_frequencies_only():
    coherence = talkers.diffuse_coherence(np.array([[0, 0, 0], [0.1, 0, 0]]), np.array([0, SOUND_SPEED / 0.2]))
    np.testing.assert_allclose(coherence, [np.ones((2, 2)), np.eye(2)], atol=1e-12)
    torch.testing.assert_close(hermitian.unpack(hermitian.pack(coherence)), coherence)


EIGHT = ["W_ex", "U_ex", "G_ex", "H_ex", "W_ft", "U_ft", "G_ft", "H_ft"]


def test_all_eight_factors_of_equation_3_are_fitted_and_lower_the_cost():
    mixture, (_, noise), covariance = toy(2)
    talker = multilevel.talker_model(torch.rand(BINS, 13), FRAMES, EIGHT, torch.manual_seed(0), {"H_ft": 5})
    start = [factor.values for part in talker.parts for factor in part]
    shapes = [(BINS, 13), (13, 8), (8, 21), (21, FRAMES), (BINS, 20), (20, 4), (4, 9), (9, FRAMES)]
    assert [values.shape for values in start] == shapes
    em, costs = BinaryActivationEM(mixture, [talker, noise], covariance, torch.tensor(0.5)), []
    for _ in range(15):
        costs.append(em.cost())
        em.step()
    assert (np.diff(costs) < 0).all()
    w, u, g, h, *resonance = found = [factor.values for part in talker.parts for factor in part]
    assert not any(map(torch.allclose, start, found))
    torch.testing.assert_close(talker.psd, (w @ u @ g @ h) * torch.linalg.multi_dot(resonance) + 1e-9)


@pytest.mark.parametrize(("length", "spacing"), [(1, 3), (2, 5), (40, 3), (41, 4)])
def test_local_patterns_cover_every_place_equally(length, spacing):
    patterns = multilevel.local_patterns(length, spacing)
    torch.testing.assert_close(patterns.sum(dim=0), torch.ones(length))
    assert patterns.sum(dim=1).min() > 0


def test_factors_that_are_identities_change_nothing_and_are_not_recorded(tmp_path):
    mixture, plain = scene([1, 2, 0]).sum(0), ls.model_based("baem")
    assert "spacing" not in plain.describe()["spatial"]
    ls.save(ls.model_based("baem", spacing={"U_ex": 1, "H_ex": 1, "H_ft": 1}), tmp_path / "model.safetensors")
    same, smooth = ls.load(tmp_path / "model.safetensors"), ls.open_model("baem", ["spatial.spacing={H_ex:8}"])
    assert [len(part) for part in same.spatial.start(*toy(2)[:1], torch.ones(2, BINS, FRAMES), None)[0][0].parts] == [
        4,
        4,
    ]
    expected = plain.separate(mixture, 16000)["speech"]
    assert (
        sdr(expected, smooth.separate(mixture, 16000)["speech"])
        < 50
        < sdr(expected, same.separate(mixture, 16000)["speech"])
    )
