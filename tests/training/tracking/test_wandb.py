import json

import pytest
import wandb
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

import lightning_sep as ls
from lightning_sep.files import bundled
from tests.support import TINY, assert_same_weights, rows
from tests.training.tracking.wandb_support import artifact_server, as_dict, records

KEY = "f00d" * 10


@pytest.fixture(autouse=True)
def fresh_client():
    yield
    wandb.teardown()


@pytest.fixture
def train(corpus, tmp_path):
    return [
        "train",
        *TINY,
        f"data.root={corpus}",
        f"run_dir={tmp_path / 'run'}",
        "trainer.max_steps=4",
        "trainer.log_every_n_steps=2",
        "logger=wandb",
    ]


@pytest.fixture
def server(trained, monkeypatch):
    """The client is online, and can reach nothing but this."""
    with artifact_server((trained / "model.safetensors").read_bytes()) as url:
        monkeypatch.setenv("WANDB_BASE_URL", url)
        monkeypatch.delenv("WANDB_MODE")
        yield
        wandb.teardown()


def offline_runs(run_dir):
    wandb.teardown()  # as at exit: the client's service may still be writing after `finish`
    return sorted(run_dir.glob("wandb/offline-run-*"))


def test_what_a_run_records(cli, train, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    status, output, _ = cli(*train)
    assert status == 0
    assert "wandb sync" in output
    (folder,) = offline_runs(tmp_path / "run")
    assert as_dict(records(folder, "run")[0].config.update)["data"]["batch_size"] == 4
    history = [as_dict(record.item) for record in records(folder, "history")]
    scores = [(row["trainer/global_step"], row["val/sdr/vocals"]) for row in history if "val/sdr/vocals" in row]
    assert scores == [
        (int(row["step"]), float(row["val/sdr/vocals"])) for row in rows(tmp_path / "run/metrics.csv") if row["val/sdr"]
    ]
    assert [step for step, _ in scores] == [4, 8]
    keys = {key.partition(".")[0] for row in history for key in row}
    assert {"estimator/train/loss", "refiner1/val/loss", "perf/data_wait", "perf/audio_seconds_per_second"} <= keys
    assert {"audio/0/vocals_estimate", "spectrogram/0/mixture", "val/tracks"} <= keys
    table = json.loads(next(folder.glob("files/media/table/**/*.json")).read_text())
    assert [row[:2] for row in table["data"]] == [
        [f"valid song {n}", name] for n in range(3) for name in ("vocals", "bass")
    ]
    (model,) = [artifact for artifact in records(folder, "artifact") if artifact.type == "model"]
    assert [entry.path for entry in model.manifest.contents] == ["model.safetensors"]
    assert_same_weights(f"wandb:lightning-sep/{model.name}", tmp_path / "run")
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and KEY.encode() in path.read_bytes()]


def test_a_resume_keeps_the_id_and_a_fine_tune_gets_its_own_with_lineage(cli, train, corpus, tmp_path):
    cli(*train, "model.refiners=0")
    reference = cli(*train, "model.refiners=0", "trainer.max_steps=6")[1].split("W&B artifact: ")[1].split()[0]
    settings = ["trainer=cpu", "trainer.max_steps=1", "data.num_workers=0", "logger=wandb"]
    assert cli("finetune", reference, f"data.root={corpus}", f"run_dir={tmp_path / 'tuned'}", *settings)[0] == 0
    folders = [*offline_runs(tmp_path / "run"), *offline_runs(tmp_path / "tuned")]
    first, resumed, tuned = (records(folder, "run")[0].run_id for folder in folders)
    assert first == resumed != tuned
    (model,) = [artifact for artifact in records(folders[-1], "artifact") if artifact.type == "model"]
    assert f"wandb:{json.loads(model.metadata)['parent']['artifact']}" == reference


@pytest.mark.parametrize(("key", "message"), [(None, "not logged in"), (KEY, "out of reach")])
def test_it_goes_offline_without_a_login_or_a_working_server(cli, train, server, tmp_path, monkeypatch, key, message):
    if key:
        monkeypatch.setenv("WANDB_API_KEY", key)
    status, output, errors = cli(*train, "model.refiners=0", "logger.timeout=1", "logger.examples=0")
    assert status == 0
    assert message in errors
    assert "wandb sync" in output
    assert records(offline_runs(tmp_path / "run")[0], "history")


def test_an_artifact_is_downloaded_as_a_model(trained, server, monkeypatch):
    with pytest.raises(ls.LightningSepError, match="not logged in, and this machine has no copy"):
        ls.load("wandb:team/songs/best")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    assert_same_weights("wandb:team/songs/best", trained)
    with pytest.raises(ls.LightningSepError, match="wandb:team/songs/worst: .*not found"):
        ls.load("wandb:team/songs/worst")


def test_the_sweep_file_gives_a_command_that_runs(cli, train, corpus, tmp_path, monkeypatch):
    sweep = yaml.safe_load((bundled("conf") / "wandb_sweep.yaml").read_text())
    chosen = {
        key: {"value": options.get("min") or options.get("values", [str(corpus)])[-1]}
        for key, options in sweep["parameters"].items()
    }
    assert sweep["command"][:2] + sweep["command"][-1:] == ["${env}", "${program}", "${args_no_hyphens}"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep123")
    monkeypatch.setenv("WANDB_RUN_ID", "agent456")
    arguments = create_sweep_command_args({"args": chosen})["args_no_hyphens"]
    assert cli(*sweep["command"][2:-1], *TINY, "trainer.max_steps=1", "model.refiners=0", *arguments)[0] == 0
    (folder,) = offline_runs(tmp_path / "runs/sweep/agent456")
    run = records(folder, "run")[0]
    assert (run.run_id, run.sweep_id) == ("agent456", "sweep123")
    assert any(sweep["metric"]["name"] in as_dict(record.item) for record in records(folder, "history"))
