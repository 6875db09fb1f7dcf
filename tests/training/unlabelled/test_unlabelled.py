import json
import subprocess

import numpy as np
import pytest
import soundfile

import lightning_sep as ls
from lightning_sep.training.unlabelled.datamodule import UnlabelledDataModule
from tests.meetings.scenes import write_meeting
from tests.support import COMMAND, RATE, assert_same_weights, one_line_error, rows, sdr, stems, untrained, write_track

SMALL = "data.excerpt_seconds=0.2", "data.batch_size=2", "data.excerpts_per_epoch=8", "trainer.max_steps=4"


@pytest.fixture
def site(tmp_path):
    """Four recordings: one at another rate, one with fewer channels, and one as a file per channel."""
    folder = tmp_path / "site"
    write_track(folder, {"a": stems(channels=3, seed=1).sum(0), "b": stems(seed=2).sum(0)})
    write_track(folder / "below", {"c": stems(channels=3, rate=2 * RATE, seed=3).sum(0)}, 2 * RATE, ".flac")
    write_track(folder, {f"d.CH{n + 1}": row[None] for n, row in enumerate(stems(channels=3, seed=4).sum(0))})
    return folder


def prepared(model, folder, labels, **settings):
    data = UnlabelledDataModule(model, folder, labels, excerpt_seconds=0.2, batch_size=2, num_workers=0, **settings)
    data.prepare_data()
    data.setup("fit")
    return data


def test_labels_are_the_chains_stems_and_are_made_once(trained, site, tmp_path, capsys):
    model = ls.load(trained)
    data = prepared(model, site, tmp_path / "labels")
    block = next(block for block in data.labels.blocks if block.name == "a")
    labels = block.load()[1]
    recording = soundfile.read(site / "a.wav", dtype="float32")[0].T[:, : labels.shape[-1]]
    np.testing.assert_allclose(labels, model.stems(recording, RATE), atol=1e-5)
    assert {block.name for block in data.labels.blocks} == set("abcd")
    learnt = {file for track in data.train_tracks for file in track.files}
    assert not learnt & {file for track in data.valid_tracks for file in track.files}
    batch = next(iter(data.train_dataloader()))
    assert batch["sources"].shape == (2, 2, 1, 1600)
    assert all(len(set(name.split(" + "))) == 2 for name in batch["name"])

    block.files[0].path.unlink()
    capsys.readouterr()
    prepared(model, site, tmp_path / "labels")
    assert f"1 were labelled, and {len(data.labels.blocks) - 1} were there" in capsys.readouterr().out
    prepared(ls.open_model(trained, ["spatial.spatial_updates=1"]), site, tmp_path / "labels")
    assert "and 0 were there" in capsys.readouterr().out


def test_without_references_no_figure_is_called_sdr(cli, trained, site, tmp_path):
    (site / "broken.wav").write_text("no audio")
    command = "finetune", trained, f"data.unlabelled={site}", *SMALL, f"run_dir={tmp_path / 'run'}", "logger=wandb"
    command += "trainer.val_check_interval=1", "optimizer.lr=0.3", "checkpoint.average=null"  # so that it gets worse
    status, output, errors = cli(*command)
    assert status == 0, errors
    assert "broken.wav" in errors
    assert "Agreement with the labels after" in output
    assert "sdr" not in (output + " ".join(rows(tmp_path / "run/metrics.csv")[0])).replace(str(tmp_path), "").lower()
    assert all(stage["monitor"] == "val/agreement" for stage in ls.load(tmp_path / "run").provenance["stages"][-2:])
    logged = [float(row["val/agreement"]) for row in rows(tmp_path / "run/metrics.csv") if row["val/agreement"]]
    assert ls.load(tmp_path / "run").provenance["stages"][-1]["best"] == pytest.approx(logged[-1], abs=1e-3)
    assert any((tmp_path / "run").rglob("vocals_label*.wav"))
    assert cli(*command)[0] == 0
    for name in "ab":
        write_track(site, {name: stems(seed=9).sum(0)})
    write_track(site / "below", {"c": stems(seed=8).sum(0)}, suffix=".flac")
    assert "cannot resume" in one_line_error(cli(*command))


def test_with_references_they_take_every_other_step_and_validate(cli, trained, site, corpus, tmp_path):
    data = prepared(ls.load(trained), site, tmp_path / "labels", root=corpus, excerpts_per_epoch=8)
    own = [{name.split(" at ")[0] in "abcd" for name in batch["name"]} for batch in data.train_dataloader()]
    assert own == [{True}, {False}] * 2
    audio = f"data.unlabelled={site}", f"data.root={corpus}", f"data.labels={tmp_path / 'labels'}"
    status, output, _ = cli("finetune", trained, *audio, *SMALL, f"run_dir={tmp_path / 'run'}")
    assert status == 0
    assert "Validation SDR after" in output
    assert "0 were labelled" in output


def test_with_turns_guided_separation_teaches(tmp_path):
    write_meeting(tmp_path / "site")
    site = tmp_path / "site"
    data = prepared(ls.load("speech"), site / "meeting.wav", tmp_path / "labels", turns=site / "meeting.rttm")
    labels = np.concatenate([block.load()[1] for block in data.labels.blocks], axis=-1)
    recording = soundfile.read(site / "meeting.wav")[0].T
    assert np.abs(labels[0, :, :6000]).max() < 1e-5  # before the first turn
    assert sdr(recording[:, 16000:], labels[0, :, 16000:]) > 6
    np.testing.assert_allclose(labels.sum(0), recording, atol=1e-4)


@pytest.mark.parametrize("gains", [[1.0], [1.0, 0.5, 0.0]])
def test_one_channel_or_copies_get_a_warning(tmp_path, gains):
    write_track(tmp_path / "site", {"lone": np.array(gains)[:, None] * stems(channels=1).sum(0)})
    with pytest.warns(UserWarning, match="little to learn"):
        UnlabelledDataModule(untrained(0), tmp_path / "site", tmp_path / "labels", excerpt_seconds=0.1)


@pytest.mark.parametrize("settings", [["spatial=mvdr"], ["spatial=mask", "dereverberation=wpe"], ["front_end=true"]])
@pytest.mark.filterwarnings("ignore:too little audio")
def test_any_chain_learns(cli, trained, tmp_path, settings):
    write_track(tmp_path / "site", {str(n): stems(channels=3, seed=n).sum(0) for n in range(3)})
    ls.save(ls.open_model(trained, [*settings, "refiners=0"]), tmp_path / "parent.safetensors")
    audio = f"data.unlabelled={tmp_path / 'site'}", f"run_dir={tmp_path / 'run'}"
    status, _, errors = cli("finetune", tmp_path / "parent.safetensors", *audio, *SMALL)
    assert status == 0, errors
    with pytest.raises(AssertionError):
        assert_same_weights(tmp_path / "parent.safetensors", tmp_path / "run")


def test_two_ranks_share_the_labelling(trained, site, tmp_path):
    settings = f"data.unlabelled={site}", *SMALL, "trainer.devices=2", "trainer.accelerator=cpu"
    done = subprocess.run(
        [*COMMAND, "finetune", trained, *settings, f"run_dir={tmp_path / 'run'}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    records = [json.loads(path.read_text()) for path in (tmp_path / "run/labels").rglob("*.json")]
    assert f"{len(records)} were labelled, and 0 were there" in done.stdout


def test_bad_requests(cli, trained, site, corpus, tmp_path):
    run = f"run_dir={tmp_path / 'run'}"
    for command, problem in (
        (("train", "experiment=band_split_small", f"data.unlabelled={site}"), "it is for finetune"),
        (("finetune", trained, f"data.root={corpus}", "data.turns=a.rttm"), "data.turns: is for"),
        (("finetune", trained, f"data.unlabelled={tmp_path / 'none'}"), "no such file or folder"),
        (("finetune", "speech", f"data.unlabelled={site}", f"data.root={corpus}"), "can label only speech, noise"),
    ):
        assert problem in one_line_error(cli(*command, run))
    assert not (tmp_path / "run").exists()
