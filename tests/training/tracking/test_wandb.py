import itertools
import json
import signal
import subprocess
import sys
import time

import pytest
import wandb
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

import lightning_sep as ls
from lightning_sep.errors import Interrupted
from lightning_sep.files import bundled
from lightning_sep.training import SeparationModule, WandbLog
from lightning_sep.training.config.composing import compose
from lightning_sep.training.launch.slurm import Job
from tests.support import TINY, assert_same_weights, rows, stopping_once
from tests.training.tracking.wandb_support import artifact_server, as_dict, records

KEY = "f00d" * 10


@pytest.fixture(autouse=True)
def fresh_client():
    wandb.teardown()  # another file's test may have left it offline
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


def test_a_preempted_run_is_marked_and_its_segments_do_not_collide(cli, train, tmp_path, monkeypatch):
    stopping_once(monkeypatch, step=4)
    assert cli(*train, "model.refiners=0", "trainer.max_steps=8")[0] == 143
    time.sleep(1)  # a segment's folder is named by the second
    assert cli(*train, "model.refiners=0", "trainer.max_steps=8")[0] == 0
    folders = offline_runs(tmp_path / "run")
    rows = [as_dict(record.item) for folder in folders for record in records(folder, "history")]
    assert [row["trainer/global_step"] for row in rows if "train/loss" in row] == [2, 4, 6, 8]
    assert all(earlier["_step"] < later["_step"] for earlier, later in itertools.pairwise(rows))
    marks = [[as_dict(each.update).get("preempted") for each in records(folder, "summary")] for folder in folders]
    assert [True in found for found in marks] == [True, False]
    assert [records(folder, "exit")[0].exit_code for folder in folders] == [143, 0]


def test_what_the_service_held_back_is_sent_again_if_the_signal_kills_it(cli, train, tmp_path, monkeypatch):
    original = SeparationModule.training_step

    def training_step(self, batch, batch_index):
        if self.global_step == 5:
            time.sleep(1)
            service = wandb.setup().assert_service()._proc._process
            service.terminate()
            service.wait()
            signal.raise_signal(signal.SIGTERM)
        return original(self, batch, batch_index)

    monkeypatch.setattr(SeparationModule, "training_step", training_step)
    status, _, errors = cli(*train, "trainer.max_steps=8")
    assert (status, errors.count("\n")) == (143, 1)
    last = offline_runs(tmp_path / "run")[-1]
    rows = [as_dict(record.item) for record in records(last, "history")]
    assert [row["trainer/global_step"] for row in rows if "train/loss" in row] == [2, 4, 6]
    assert records(last, "exit")[0].exit_code == 143


def test_the_requeue_comes_before_a_server_that_has_gone_down(train, trained, tmp_path, monkeypatch):
    events, finish = [], WandbLog.finish
    with artifact_server(b"", accepts_runs=True) as url, monkeypatch.context() as patch:
        patch.setenv("WANDB_BASE_URL", url)
        patch.setenv("WANDB_API_KEY", KEY)
        patch.delenv("WANDB_MODE")

        def closing(self, succeeded):
            events.append(("online", not self.experiment.offline))
            finish(self, succeeded)

        patch.setattr(WandbLog, "finish", closing)
        stopping_once(pytest.MonkeyPatch(), step=2, number=signal.SIGUSR2)
        saved = (tmp_path / "run/stages/estimator/last.ckpt").exists
        previous = signal.signal(signal.SIGUSR2, lambda *_: events.append(("requeue", saved())))  # as submitit does
        try:
            with pytest.raises(Interrupted):  # unbounded, the client would try for hours
                Job(compose([*train[1:], "logger.timeout=3", "logger.examples=0"]))()
        finally:
            signal.signal(signal.SIGUSR2, previous)
        wandb.teardown()
    assert events == [("requeue", True), ("online", True)]


@pytest.mark.slow
def test_ranks_that_fetch_one_artifact_together_all_read_it_whole(trained, server, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("LIGHTNING_SEP_CACHE", str(tmp_path))
    fetch = "import sys; from lightning_sep.separation.storage import artifacts as a; print(flush=True); input()\n"
    fetch += "print(len(a.fetch('wandb:team/songs/best').read_bytes()))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    ranks = [subprocess.Popen([sys.executable, "-c", fetch], **pipes) for _ in range(3)]
    for rank in ranks:
        rank.stdout.readline()
    for rank in ranks:
        print(file=rank.stdin, flush=True)
    assert {int(rank.communicate(timeout=120)[0]) for rank in ranks} == {(trained / "model.safetensors").stat().st_size}
