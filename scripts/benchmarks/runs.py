"""Time the whole `runs` command on copies of a run directory, beside what importing torch alone takes."""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml


def copy(run: Path, folder: Path, seed: int, rows: int) -> None:
    """With another seed, and its log repeated to this many rows."""
    folder.mkdir()
    for name in ("run.json", "status.json", "model.safetensors"):
        if (run / name).exists():
            shutil.copy(run / name, folder)
    (folder / "config.yaml").write_text(
        yaml.safe_dump({**yaml.safe_load((run / "config.yaml").read_text()), "seed": seed})
    )
    header, *lines = (run / "metrics.csv").read_text().splitlines(keepends=True)
    (folder / "metrics.csv").write_text(header + "".join((lines * rows)[:rows]))


def seconds(*arguments: str) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 10_000], help="of each log; a row is ten steps")
    arguments = parser.parse_args()
    print(f"import torch: {seconds('-c', 'import torch'):.2f} s")
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory() as root:
            for seed in range(arguments.runs):
                copy(arguments.run, Path(root, f"seed={seed}"), seed, rows)
            print(f"{arguments.runs} runs of {rows} rows: {seconds('-m', 'lightning_sep', 'runs', root):.2f} s")
