"""`lightning-sep train` and `lightning-sep finetune`"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml

from lightning_sep.errors import LightningSepError
from lightning_sep.overrides import parse
from lightning_sep.training.config.composing import compose
from lightning_sep.training.config.schema import Config
from lightning_sep.training.launch import sweeps
from lightning_sep.training.run import staged
from lightning_sep.training.run.finetuning import compose_finetuning


def _compose(model: str | None, overrides: Sequence[str]) -> Config:
    config = compose(overrides) if model is None else compose_finetuning(model, overrides)
    # `wandb agent` gives every run of a sweep the same command.
    run_id = os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID")
    if run_id and config["run_dir"]:
        config["run_dir"] = str(Path(config["run_dir"]) / run_id)
    return config


def _sweep_here(model: str | None, runs: Sequence[Sequence[str]], configs: Sequence[Config]) -> None:
    """One process after another: Lightning starts further ranks by running its own command line again."""
    for config in configs:
        staged.check(config)
    command = [sys.executable, "-m", "lightning_sep", *(["train"] if model is None else ["finetune", model])]
    failed = []
    for number, (overrides, config) in enumerate(zip(runs, configs, strict=True), 1):
        print(f"Run {number}/{len(runs)}: {config['run_dir']}", flush=True)
        with subprocess.Popen([*command, *overrides]) as process, _forwarding_sigterm(process):
            status = process.wait()
        if status < 0 or status > 128:  # it was told to stop
            raise SystemExit(status if status > 0 else 128 - status)
        if status:
            failed.append(config["run_dir"])
    if failed:
        raise LightningSepError(f"{len(failed)} of {len(runs)} runs failed: {', '.join(failed)}")


@contextmanager
def _forwarding_sigterm(process: subprocess.Popen[bytes]) -> Iterator[None]:
    """Let the run write its checkpoint. Ctrl-C reaches it from the terminal already."""
    handlers = {signal.SIGTERM: lambda *_: process.terminate(), signal.SIGINT: lambda *_: None}
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def start_training(
    model: str | None, overrides: Sequence[str], multirun: bool, show_config: bool, imports: Sequence[str] = ()
) -> None:
    if imports:
        overrides = [*overrides, f"imports=[{','.join([*parse(overrides).get('imports', []), *imports])}]"]
    runs = sweeps.expand(overrides) if multirun else [list(overrides)]
    configs = [_compose(model, each) for each in runs]
    if show_config:
        print(yaml.safe_dump_all(configs, sort_keys=False, allow_unicode=True), end="")
    elif configs[0]["launcher"]["name"] == "slurm":
        from lightning_sep.training.launch.slurm import submit

        submit(configs)
    elif multirun:
        _sweep_here(model, runs, configs)
    else:
        staged.train(configs[0])
