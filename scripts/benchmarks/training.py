"""Training throughput and time spent waiting for data, on one rank and on two, and the loader's own rate."""

import argparse
import csv
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lightning_sep as ls
from lightning_sep.training.config.composing import compose

# label: ranks, threads per rank (None is PyTorch's default)
LAYOUTS = {"default": (1, None), "one-thread": (1, 1), "two-ranks": (2, 1)}


def loader_rate(settings: list[str], batches: int = 20) -> float:
    """Seconds of audio per second from one process."""
    data = ls.SeparationDataModule(**{**compose(settings)["data"], "num_workers": 0})
    data.prepare_data()
    start, seconds = time.perf_counter(), 0.0
    for _, batch in zip(range(batches), data.train_dataloader(), strict=False):
        seconds += len(batch["mixture"]) * batch["mixture"].shape[-1] / data.sample_rate
    return seconds / (time.perf_counter() - start)


def train(settings: list[str], layout: str, steps: int) -> None:
    ranks, threads = LAYOUTS[layout]
    with tempfile.TemporaryDirectory() as folder:
        brief = [f"trainer.max_steps={steps}", "data.validation_seconds=1", "model.module.statistics_frames=1000"]
        subprocess.run(
            [
                sys.executable,
                "-m",
                "lightning_sep",
                "train",
                *brief,
                *settings,
                f"trainer.devices={ranks}",
                f"run_dir={folder}",
            ],
            env={**os.environ, **({"OMP_NUM_THREADS": str(threads)} if threads else {})},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        with (Path(folder) / "metrics.csv").open() as file:
            # The first steps of a stage include starting the loader's workers.
            rows = [row for row in csv.DictReader(file) if row["perf/data_wait"] and int(row["stage_step"]) > 10]
    for stage in dict.fromkeys(row["stage"] for row in rows):
        rate, wait = (
            statistics.median(float(row[f"perf/{name}"]) for row in rows if row["stage"] == stage)
            for name in ("audio_seconds_per_second", "data_wait")
        )
        print(f"{layout:12}{stage:20}{rate:8.0f} s of audio per second, {wait:6.1%} waiting for data", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    parser.add_argument("settings", nargs="*", help="key=value, as for train")
    parser.add_argument("--layout", choices=LAYOUTS, action="append")
    parser.add_argument("--steps", type=int, default=80)
    arguments = parser.parse_args()
    common = ["experiment=nugraha_music_small", f"data.root={arguments.root}", *arguments.settings]
    print(f"one loader process: {loader_rate(common):.0f} s of audio per second")
    for name in arguments.layout or LAYOUTS:
        train(common, name, arguments.steps)
