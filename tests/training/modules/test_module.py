import copy

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import lightning_sep as ls
from lightning_sep.training.modules import costs
from tests.support import RATE, assert_same_weights, untrained

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


@pytest.fixture
def data(corpus):
    return ls.SeparationDataModule(corpus, excerpt_seconds=0.2, batch_size=4, num_workers=0)


def trainer(tmp_path, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return lightning.Trainer(default_root_dir=tmp_path, **quiet | options)


@pytest.mark.parametrize("cost", ["is", "kl", "cauchy", "ps", "mse"])
def test_every_cost_learns(data, tmp_path, cost):
    module = ls.NugrahaModule(untrained(0, dropout=0.0), cost=cost, optimizer={"name": "adam", "lr": 0.01})
    module.fit_statistics(data.statistics_batches())
    before = trainer(tmp_path).validate(module, data, verbose=False)[0]["val/loss"]
    fitting = trainer(tmp_path, max_epochs=8, check_val_every_n_epoch=8, callbacks=ls.SeparationScores())
    fitting.fit(module, data)
    assert fitting.callback_metrics["val/loss"] < before
    assert fitting.callback_metrics["val/sdr"] > 5  # half the mixture scores 3


def test_a_refiner_learns_from_the_em_output_and_leaves_the_estimator_alone(data, tmp_path):
    separator = untrained()
    estimator, refiner = copy.deepcopy(separator.estimator).eval(), copy.deepcopy(separator.refiners[0])
    module = ls.NugrahaModule(separator).train()
    mixture = separator.stft(next(iter(data.train_dataloader()))["mixture"])
    inputs, level = module.inputs(mixture)
    torch.testing.assert_close(
        (inputs * level) ** 2, separator.spatial.run(mixture, estimator(mixture), spectra=True).spectra
    )
    trainer(tmp_path, max_steps=2).fit(module, data)
    assert_same_weights(separator.estimator, estimator)
    assert not torch.equal(separator.refiners[0].output.weight, refiner.output.weight)


def test_the_validation_loss_is_the_mean_over_tracks(data, tmp_path):
    module = ls.NugrahaModule(untrained()).eval()
    expected = np.mean([module.loss(batch).item() for batch in data.validation_batches()])
    assert trainer(tmp_path).validate(module, data, verbose=False)[0]["val/loss"] == pytest.approx(expected)


def test_the_penalty_is_scaled_by_lambda():
    module = ls.NugrahaModule(untrained(), l2=0.5)
    assert module.penalty() == 0.5 * costs.weight_penalty(module.separator.refiners[0])


def test_own_trainer_monitors_the_sdr_and_checkpoints_load(data, tmp_path):
    module = ls.NugrahaModule(untrained(0), cost="kl", optimizer={"name": "adadelta", "rho": 0.95})
    best = ModelCheckpoint(monitor="val/sdr/vocals", mode="max")
    stopping = EarlyStopping("val/sdr", mode="max", patience=1, min_delta=100)
    fitting = trainer(tmp_path, max_epochs=50, callbacks=[ls.SeparationScores(), best, stopping])
    fitting.fit(module, data)
    assert fitting.current_epoch == 2
    loaded = ls.NugrahaModule.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert loaded.cost == "kl"
    assert_same_weights(loaded.separator, best.best_model_path)


def test_own_data_loader_is_enough(data, tmp_path):
    module = ls.NugrahaModule(untrained(0))
    trainer(tmp_path, max_steps=1).fit(module, torch.utils.data.DataLoader(data.train_dataloader().dataset, 4))
    assert not module.needs_statistics()


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_logged_scores_are_those_of_separate(trained, data, tmp_path, stage):
    separator, prefix = ls.load(trained), stage[:3] if stage == "validate" else stage
    callback = ls.SeparationScores(["sdr", "isr", "sir", "sar"])
    (logged,) = getattr(trainer(tmp_path, callbacks=callback), stage)(ls.NugrahaModule(separator), data, verbose=False)
    scores = []
    for track in data.corpus.tracks("valid" if stage == "validate" else "test"):
        mixture, references = track.load()
        *_, (_, _, final) = separator.trace(mixture, RATE)
        spectrum = separator.stft(torch.tensor(mixture))[None]
        with torch.no_grad():
            masked = separator.stft.inverse(ls.RatioMask()(spectrum, separator.eval().estimate(spectrum)[0]), RATE)[0]
        scores.append(
            [*np.stack(ls.bss_eval(references, final, None))[..., 0], ls.track_sdr(references, masked).numpy()]
        )
    for name, medians in zip(["sdr", "isr", "sir", "sar", "sdr_before"], np.median(scores, axis=0), strict=True):
        found = [logged[f"{prefix}/{name}{suffix}"] for suffix in ("/vocals", "/bass", "")]
        np.testing.assert_allclose(found, [*medians, medians.mean()], atol=1e-3)


def test_data_with_other_sources_is_refused(data, tmp_path):
    with pytest.raises(ls.LightningSepError, match="the model has sources"):
        trainer(tmp_path, max_steps=1).fit(ls.NugrahaModule(untrained(sources=["a", "b"])), data)


@pytest.mark.parametrize(
    ("kind", "part", "options"),
    [(ls.NugrahaModule, 0, {}), (ls.NugrahaModule, 1, {"cost": "kl"}), (ls.EndToEndModule, 1, {})],
)
def test_validation_runs_each_network_once_for_the_same_loss(corpus, tmp_path, kind, part, options):
    separator, data, calls = untrained(), ls.SeparationDataModule(corpus, num_workers=0), []
    module = kind(separator, part, **options).eval()
    with torch.no_grad():
        expected = [float(module.loss(batch)) for batch in data.validation_batches()]
    for network in separator.networks:
        network.output.register_forward_hook(lambda layer, *_: calls.append(layer))
    (logged,) = trainer(tmp_path, callbacks=ls.SeparationScores()).validate(module, data, verbose=False)
    assert [calls.count(network.output) for network in separator.networks] == [3, 3]
    assert logged["val/loss"] == pytest.approx(sum(expected) / 3, rel=1e-4)


def test_a_cost_on_the_networks_own_images_shares_them_with_the_em(corpus, tmp_path):
    network, calls = ls.BandSplitRNN(33, 2, 8000, bands=2, features=4, hidden_size=4, blocks=1), []
    network.norm.register_forward_hook(lambda *_: calls.append(1))
    separator = ls.Separator(["vocals", "bass"], 8000, ls.STFT(64), network, ls.MultichannelEM())
    module, data = ls.EndToEndModule(separator, through_spatial=False), ls.SeparationDataModule(corpus, num_workers=0)
    trainer(tmp_path, callbacks=ls.SeparationScores()).validate(module, data, verbose=False)
    assert len(calls) == 3
