"""Failures that must not cost a run, and hardware that is not here."""

import resource
import shutil

import pytest
import torch

import lightning_sep as ls
from lightning_sep.data.layouts import inference
from lightning_sep.spatial.em import backends
from lightning_sep.spatial.em.rule import Rule
from tests.support import RATE, TINY, one_line_error, rows, stems, untrained, write_track


@pytest.fixture
def train(corpus, tmp_path):
    return ["train", *TINY, f"data.root={corpus}", f"run_dir={tmp_path / 'run'}", "trainer.max_steps=4"]


@pytest.mark.filterwarnings("ignore:resuming with changed")
def test_a_full_disk_leaves_the_previous_checkpoint_good(cli, train, tmp_path):
    assert cli(*train, "model.refiners=0", "checkpoint.every_n_steps=1")[0] == 0
    checkpoint = tmp_path / "run/stages/estimator/last.ckpt"
    before, limits = checkpoint.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    more = ["train", f"run_dir={tmp_path / 'run'}", "trainer.max_steps=8"]
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        result = cli(*more)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "last.ckpt: the disk is full" in one_line_error(result)
    assert checkpoint.read_bytes() == before
    assert not list(tmp_path.rglob("*.partial"))
    assert "resumed at step 4" in cli(*more)[1]


def test_an_unusable_run_dir_fails_at_the_start(cli, train, tmp_path):
    (tmp_path / "file").write_text("")
    result = cli(*train, f"run_dir={tmp_path / 'file/run'}")
    assert "cannot be used as run_dir" in one_line_error(result)
    assert not result[1]


def test_a_non_finite_loss_names_the_batch(cli, train, tmp_path):
    message = one_line_error(cli(*train, "optimizer.lr=1e30", "checkpoint.every_n_steps=1"))
    assert "the loss is not finite at step 1 (epoch 0, batch 1, rank 0)" in message
    assert message.count("train song") >= 4
    assert all(weight.isfinite().all() for weight in ls.load(tmp_path / "run/stages/estimator/last.ckpt").parameters())


def test_a_changed_corpus_is_not_resumed(cli, trained, corpus, tmp_path):
    for split in ("valid", "test"):
        (tmp_path / split.replace("test", "train")).symlink_to(corpus / split)
    assert "training_tracks changed" in one_line_error(cli("train", f"run_dir={trained}", f"data.root={tmp_path}"))


def test_a_run_knows_its_audio_by_content(cli, trained, corpus, tmp_path):
    run_dir, root = shutil.copytree(trained, tmp_path / "run"), shutil.copytree(corpus, tmp_path / "corpus")
    resume = ["train", f"run_dir={run_dir}", f"data.root={root}"]
    write_track(root / "train/train song 1", {"bass": stems(seed=20)[1]})
    status, _, errors = cli(*resume)
    assert status == 0 and "other audio in 1 tracks (train song 1)" in errors
    assert cli(*resume)[::2] == (0, "")
    for number in range(2):
        write_track(root / f"valid/valid song {number}", {"bass": stems(seed=21 + number)[1]})
    assert "2 of the 3 validation tracks hold other audio than before (valid song 0," in one_line_error(cli(*resume))


def test_finetune_lists_the_corpus_once(cli, trained, corpus, tmp_path, monkeypatch):
    listed, infer = [], inference.infer
    monkeypatch.setattr(inference, "infer", lambda *given: listed.append(1) or infer(*given))
    settings = ["trainer=cpu", "trainer.max_steps=1", "data.excerpt_seconds=0.1", "data.num_workers=0"]
    assert cli("finetune", trained, f"data.root={corpus}", f"run_dir={tmp_path}", *settings)[0] == 0
    assert len(listed) == 1


def test_mixed_precision_trains_and_logs_throughput(cli, train, tmp_path):
    assert (
        cli(*train, "trainer.precision=bf16-mixed", "trainer.accumulate_grad_batches=2", "trainer.log_every_n_steps=2")[
            0
        ]
        == 0
    )
    assert all(weight.dtype == torch.float32 for weight in ls.load(tmp_path / "run").parameters())
    first = rows(tmp_path / "run/metrics.csv")[0]
    assert float(first["perf/audio_seconds_per_second"]) > 0
    assert 0 < float(first["perf/data_wait"]) < 1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_reaches_the_networks_only(dtype):
    separator, seen = untrained().eval(), []
    separator.estimator.output.register_forward_hook(lambda module, inputs, output: seen.append(output.dtype))
    waveform = torch.tensor(stems().sum(0))[None] * 1e-4
    with torch.autocast("cpu", dtype):
        separated = separator(waveform)
    assert seen == [dtype]
    torch.testing.assert_close(separated.sum(1), waveform, atol=1e-9, rtol=0)


@pytest.mark.parametrize("cost", ["mse", "ps"])
@pytest.mark.parametrize("part", [0, 1])
def test_a_training_step_stays_on_its_device(cost, part):
    module = ls.NugrahaModule(untrained(), part, cost=cost, frames_per_excerpt=3).to("meta")
    sources = torch.empty(2, 2, 2, 800, device="meta")
    (module.loss({"mixture": sources.sum(1), "sources": sources}) + module.penalty()).backward()
    assert all(parameter.grad.is_meta for parameter in module.network.parameters())


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["32-true", "16-mixed", "bf16-mixed"])
def test_training_and_separating_on_a_gpu(cli, train, tmp_path, precision):
    assert cli(*train, "trainer.accelerator=gpu", f"trainer.precision={precision}")[0] == 0
    waveform = torch.tensor(stems().sum(0))
    on_cpu, on_gpu = (ls.load(tmp_path / "run", device).separate(waveform, RATE) for device in ("cpu", "cuda"))
    torch.testing.assert_close(on_gpu, on_cpu, atol=1e-3, rtol=0)


@pytest.mark.gpu
def test_the_em_never_synchronises_a_gpu():
    mixture = torch.randn(2, 2, 9, 50, dtype=torch.complex64, device="cuda")
    psd = torch.rand(2, 3, 9, 50, device="cuda", requires_grad=True)
    ls.MultichannelEM()(mixture, psd)  # the first use checks the kernels, which does wait
    torch.cuda.set_sync_debug_mode("error")
    try:
        ls.MultichannelEM()(mixture, psd)[:, 0].abs().sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert psd.grad.isfinite().all()


@pytest.mark.gpu
@pytest.mark.parametrize("channels", [1, 2, 3, 6, 8])
@pytest.mark.parametrize(("weighted", "simplified"), [(False, False), (True, False), (True, True)])
def test_the_gpu_kernels_agree_with_pytorch(channels, weighted, simplified):
    device, rule = torch.device("cuda"), Rule(2, weighted, simplified, True, 1e-5, 0.05)
    assert backends.disagreement(backends.named("triton", device), device, channels, 3, rule) < backends.TOLERANCE
