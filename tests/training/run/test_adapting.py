"""Fine-tuning other projects' models, with heads, adapters and recomputed activations."""

import copy
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_sep as ls
from lightning_sep.networks.adapters import checkpoint_activations
from lightning_sep.training.run.finetuning import compose_finetuning
from tests.foreign import NEWER, write_bag, write_family, write_roformer
from tests.support import (
    COMMAND,
    RATE,
    assert_same_weights,
    make_corpus,
    one_line_error,
    stems,
    stopping_once,
    untrained,
)

BRIEF = ["trainer=cpu", "data.excerpt_seconds=0.1", "data.num_workers=0", "data.excerpts_per_epoch=8"]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    write_bag(root / "htdemucs", t_dropout=0.1)
    write_bag(root / "bag", members=4)
    write_roformer(root / "roformer/a.ckpt", "mel")
    for family in NEWER:
        write_family(root / family, family)
    return root


@pytest.fixture(scope="module")
def band(tmp_path_factory):
    root = tmp_path_factory.mktemp("band")
    return make_corpus(root, {"train": 2, "valid": 1, "test": 1}, ["lead", "kick", "snare"], seconds=0.4, channels=1)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("htdemucs", ["optimizer.lora=2", "model.activation_checkpointing=true", "checkpoint.average=0.9"]),
        pytest.param("bag", ["model.heads={lead:[vocals,other]}"], marks=pytest.mark.slow),
        ("roformer", ["optimizer.lora=2", "model.activation_checkpointing=true", "model.heads={lead:vocals}"]),
    ],
)
def test_it_resumes_distributes_and_gives_an_ordinary_model(cli, models, band, tmp_path, monkeypatch, name, settings):
    parent = shutil.copytree(models / name, tmp_path / "parent")
    command = ["finetune", parent, *BRIEF, *settings, f"data.root={band}", "trainer.max_steps=4"]
    status, output, errors = cli(*command, f"run_dir={tmp_path / 'unbroken'}", "logger=wandb")
    assert status == 0, errors
    assert "kick: new head, from 1/2 of" in output
    assert "model.heads" in output
    stopping_once(monkeypatch, 2)
    assert cli(*command, f"run_dir={tmp_path / 'broken'}")[0] == 128 + signal.SIGTERM
    assert cli("train", f"run_dir={tmp_path / 'broken'}")[0] == 0
    assert_same_weights(tmp_path / "broken", tmp_path / "unbroken")
    ranks = [*COMMAND, *command, "trainer.devices=2", f"run_dir={tmp_path / 'ranks'}"]
    done = subprocess.run(ranks, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr

    terms = ls.load(parent).provenance["terms"]
    shutil.rmtree(parent)
    tuned = ls.load(tmp_path / "ranks")
    assert (tuned.sources, tuned.provenance["terms"]) == (["kick", "lead", "snare"], terms)
    assert_same_weights(tmp_path / "ranks/stages/estimator/best.ckpt", tuned)
    kick, _, snare = tuned.stems(stems().sum(0), RATE)
    assert not np.allclose(kick, snare)
    status, output, _ = cli("evaluate", "--references", band, "--model", tmp_path / "ranks", "--out", tmp_path / "out")
    assert (status, output.count("Device: cpu")) == (0, 1)


@pytest.mark.parametrize("family", NEWER)
def test_each_family_is_tuned_to_new_stems_with_frozen_layers_and_adapters(cli, models, band, tmp_path, family):
    frozen = "encoder_blocks" if family == "mdx23c" else "encoder"
    settings = [f"optimizer.freeze=[{frozen}]", "optimizer.lora=2", "model.activation_checkpointing=true"]
    settings += ["model.heads={lead:vocals}", f"data.root={band}", f"run_dir={tmp_path}", "trainer.max_steps=2"]
    status, output, errors = cli("finetune", models / family, *BRIEF, *settings)
    assert status == 0, errors
    assert "kick: new head, from 1/2 of drums" in output
    parent, tuned = ls.load(models / family), ls.load(tmp_path)
    assert (tuned.sources, tuned.provenance["terms"]) == (["kick", "lead", "snare"], parent.provenance["terms"])
    before, after = parent.state_dict(), tuned.state_dict()
    changed = [key for key in before if before[key].shape == after[key].shape and not before[key].equal(after[key])]
    assert any("decoder" in key for key in changed)
    assert not any(f".{frozen}." in key for key in changed)
    kick, _, snare = tuned.stems(stems(seconds=0.3).sum(0), RATE)
    assert not np.array_equal(kick, snare)


def loss_and_gradients(module):
    sources = torch.tensor(stems(len(module.separator.sources), seconds=0.2))[None]
    torch.manual_seed(0)
    loss = module.loss({"mixture": sources.sum(1), "sources": sources})
    return loss, torch.autograd.grad(loss, [each for each in module.parameters() if each.requires_grad])


@pytest.mark.parametrize("name", ["htdemucs", "roformer", "speech", *NEWER[:-1]])
def test_recomputing_keeps_less_and_changes_no_gradient(models, name):
    def measured(module):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda kept: sizes.append(kept.nbytes) or kept, lambda kept: kept
        ):
            return loss_and_gradients(module), sum(sizes)

    plain = ls.EndToEndModule(ls.load(name if name == "speech" else models / name), through_spatial=False)
    lean = copy.deepcopy(plain)
    checkpoint_activations(lean.network)
    (expected, more), (found, less) = measured(plain), measured(copy.deepcopy(lean))
    torch.testing.assert_close(found, expected)
    assert less < more / 2


@pytest.mark.parametrize("name", ["htdemucs", "roformer", "scnet_tran", "mdx23c"])
def test_adapters_start_as_nothing_and_merge_into_low_rank_changes(models, tmp_path, name):
    parent, mixture = ls.load(models / name), stems(seconds=0.2).sum(0)
    module = ls.EndToEndModule(copy.deepcopy(parent), optimizer={"name": "sgd", "lora": 1})
    np.testing.assert_array_equal(module.separator.stems(mixture, RATE), parent.stems(mixture, RATE))
    for parameter in module.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter) * parameter.requires_grad
    ls.save(module.separator, tmp_path / "model.safetensors")
    saved = ls.load(tmp_path)
    np.testing.assert_allclose(saved.stems(mixture, RATE), module.separator.stems(mixture, RATE), atol=1e-6)
    changes = {key: saved.state_dict()[key] - value for key, value in parent.state_dict().items()}
    matrices = ("in_proj_weight", "to_qkv.weight", "tdf.2.weight", "tfc1.2.weight", ".0.conv.weight")
    inner = [change.flatten(1) for key, change in changes.items() if key.endswith(matrices)]
    assert {int(torch.linalg.matrix_rank(change, atol=1e-5)) for change in inner} == {1}
    assert not any(change.any() for key, change in changes.items() if key.endswith(("norm1.weight", "gamma")))


def test_the_defaults_suit_the_family_and_yield_to_the_user(models, corpus, band):
    def optimizer(name, root, *settings):
        return compose_finetuning(models / name, [f"data.root={root}", *settings])["optimizer"]

    assert (optimizer("htdemucs", corpus)["lr"], optimizer("roformer", corpus)["lr"]) == (1e-4, 1e-5)
    assert "freeze" not in optimizer("htdemucs", corpus)
    assert "crosstransformer" in optimizer("htdemucs", band)["freeze"]
    assert optimizer("htdemucs", band, "optimizer.lr=0.5", "model.module.cost=sdr")["lr"] == 0.5
    assert not optimizer("htdemucs", band, "optimizer.lora=4")["freeze"]
    assert "freeze" not in optimizer("htdemucs", band, "experiment=band_split")


def test_grouped_heads_of_a_papers_network_are_tuned_end_to_end(cli, trained, band, tmp_path):
    command = ["finetune", trained, *BRIEF, f"data.root={band}", f"run_dir={tmp_path}", "trainer.max_steps=1"]
    command += ["model.heads={lead:[vocals,bass],kick:null,snare:bass}"]
    assert "use module=end_to_end" in one_line_error(cli(*command, "model.module={name:nugraha}"))
    status, output, _ = cli(*command)
    assert status == 0
    for line in ("lead: new head, from vocals + 1/2 of bass", "kick: new head, from random weights"):
        assert line in output
    assert ls.load(tmp_path).outputs == [0, 1, 1, 2]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("optimizer.lora=4", "it is for finetune"),
        ("model.heads={vocals:bass}", "it is for finetune"),
        ("model.activation_checkpointing=true", "DNN has no blocks to recompute"),
    ],
)
def test_settings_that_would_do_nothing_are_refused(cli, corpus, tmp_path, setting, message):
    command = ["train", "experiment=nugraha_music_small", f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"]
    assert message in one_line_error(cli(*command, setting))
    assert not Path(tmp_path / "run").exists()


def test_unknown_instruments_borrow_a_head_each_unless_the_run_is_too_short(models, tmp_path):
    root = make_corpus(tmp_path, {"train": 2}, ["cello", "flute", "oboe"], seconds=0.1)
    long, short = (
        compose_finetuning(models / "htdemucs", [f"data.root={root}", *s]) for s in ([], ["trainer.max_steps=20"])
    )
    assert dict(long["parent"]["guessed"]) == {"cello": ["bass"], "flute": ["other"], "oboe": ["vocals"]}
    assert dict(short["parent"]["guessed"]) == {"cello": ["other"], "flute": ["other"], "oboe": ["other"]}
    assert long["optimizer"] == short["optimizer"]


def test_heads_may_be_chosen_in_an_experiments_file(models, band, tmp_path):
    (tmp_path / "mine.yaml").write_text("defaults: [band_split_small]\nmodel: {heads: {lead: bass}}")
    config = compose_finetuning(models / "htdemucs", [f"experiment={tmp_path}/mine.yaml", f"data.root={band}"])
    assert config["model"]["heads"] == {"lead": "bass"}
    assert "lead" not in dict(config["parent"]["guessed"])


def test_a_guessed_group_does_not_rule_out_a_papers_cost(tmp_path):
    parent, two = untrained(0, ["vocals", "drums", "bass", "other"]), ["vocals", "accompaniment"]
    assert ls.NugrahaModule(ls.adapt(parent, two)).separator.outputs is None
    assert ls.adapt(parent, two, {}).outputs == [0, 1, 1, 1]
    ls.save(parent, tmp_path / "model")
    root = f"data.root={make_corpus(tmp_path / 'corpus', {'train': 2}, two, seconds=0.1)}"
    asked, free = (compose_finetuning(tmp_path / "model", [root, *more]) for more in (["model.module.cost=kl"], []))
    assert (asked["model"]["module"]["name"], "guessed" in asked["parent"]) == ("nugraha", False)
    assert free["model"]["module"]["name"] == "end_to_end"
