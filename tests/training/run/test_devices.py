"""What a run asks of a device: its waits, and its memory in validation."""

import json

import numpy as np
import pytest
import torch

import lightning_sep as ls
from lightning_sep.separation import blocks
from tests.support import COMMAND, RATE, TINY, make_corpus, rows, sdr, tiny, untrained
from tests.training.run.test_processes import complete

UTTERANCES = ["data.utterances=true", *(f"data.augment.{key}=0" for key in ("gain_db", "channel_swap", "remix"))]


def counting(corpus, folder):
    return [
        f"data.root={corpus}",
        f"run_dir={folder}",
        "data.excerpts_per_epoch=200",
        "trainer.max_steps=5",
        "trainer.log_every_n_steps=1",
        "checkpoint.average=0.9",
        f"callbacks={{waits: {{_target_: tests.training.run.waits.CountWaits, path: {folder}/waits}}}}",
    ]


@pytest.mark.parametrize(
    "settings",
    [
        [*TINY, "spatial.backend=torch", "trainer.accumulate_grad_batches=2"],
        [*TINY, "model.refiners=0", *UTTERANCES, "data.augment.semitones=0"],
        *([f"experiment={name}_small", *tiny(name)] for name in ("band_split", "mad_twinnet", "cnn_autoencoder")),
    ],
)
def test_a_step_waits_for_the_device_once(cli, corpus, tmp_path, settings):
    assert cli("train", *settings, *counting(corpus, tmp_path))[0] == 0
    assert json.loads((tmp_path / "waits.0").read_text()) == ["tolist"] * 2


@pytest.mark.slow
def test_so_does_each_of_two_ranks(corpus, tmp_path):
    complete([*COMMAND, "train", *TINY, "model.refiners=0", "trainer.devices=2", *counting(corpus, tmp_path)])
    assert [json.loads((tmp_path / f"waits.{rank}").read_text()) for rank in (0, 1)] == [["tolist"] * 2] * 2


def test_validation_goes_in_the_blocks_of_separate_and_through_the_networks_once(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_SECONDS", 1.5)
    corpus = make_corpus(tmp_path / "corpus", {"train": 1, "valid": 1}, seconds=5)
    frames, magnitudes = [], ls.DNN.magnitudes

    def noting(self, inputs, *rest):
        frames.extend([] if self.training else [inputs.shape[-1]])
        return magnitudes(self, inputs, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(ls.DNN, "magnitudes", noting)
        train = ["train", *TINY, f"data.root={corpus}", f"run_dir={tmp_path}", "trainer.max_steps=4"]
        assert cli(*train, "model.refiners=0", "data.validation_seconds=null")[0] == 0
    assert frames == [1.5 * RATE / 32 + 1] * 4 + frames[4:5]
    assert frames[4] < 2 * RATE / 32
    batch = next(ls.SeparationDataModule(corpus).validation_batches())
    stems = np.concatenate([*ls.separate_blocks(ls.load(tmp_path), [batch["mixture"][0].numpy()], RATE)], axis=-1)
    logged = float(rows(tmp_path / "metrics.csv")[-1]["val/sdr/vocals"])
    assert logged == pytest.approx(sdr(batch["sources"][0, 0].numpy(), stems[0]), abs=1e-3)


def test_the_memory_for_utterances_is_shared_by_a_nodes_ranks():
    from lightning import Trainer

    sources = torch.randn(1, 2, 2, 800)
    kept = []
    for devices in (1, 4):
        module = ls.NugrahaModule(untrained(refiners=0), memory_gb=1e-4)
        module.trainer = Trainer(accelerator="cpu", devices=devices, logger=False)
        module.setup("fit")
        for number in range(12):
            utterance = {"mixture": sources.sum(1), "sources": sources, "lengths": torch.tensor([800])}
            module.padded_loss({**utterance, "name": [str(number)]})
        kept.append(sum(tensor.nbytes for tensors in module._kept.values() for tensor in tensors))
    assert 0 < 4 * kept[1] <= 1e5 < kept[0] + kept[1]
