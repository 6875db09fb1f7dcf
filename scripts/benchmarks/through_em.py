"""Time a training step of `speech` with its loss before and after the EM, in turns. Use an idle machine."""

import argparse
import statistics
import time
from pathlib import Path

import recordings
import torch

import lightning_sep as ls
from lightning_sep.training import EndToEndModule

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chime", type=Path, help="CHiME-3, in place of a song in a simulated room")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    sources = torch.from_numpy(recordings.tablet(arguments.chime, 3))[None]
    batch = {"mixture": sources.sum(dim=1), "sources": sources}
    steps = {"without the EM": (False, False), "through the EM": (True, False), "and the second pass": (True, True)}
    times: dict[str, list[float]] = {name: [] for name in steps}
    separator = ls.load("speech")
    optimizer = torch.optim.AdamW(separator.parameters(), lr=1e-5, fused=True)
    for _ in range(1 + arguments.repeats):
        for name, (through, second_pass) in steps.items():
            separator.estimator.second_pass = second_pass
            module, start = EndToEndModule(separator, through_spatial=through), time.perf_counter()
            module.loss(batch).backward()
            optimizer.step()
            optimizer.zero_grad()
            times[name].append(time.perf_counter() - start)
    print(f"3 s of six channels, {separator.spatial.spatial_updates} updates, {torch.get_num_threads()} threads")
    medians = {name: statistics.median(found[1:]) for name, found in times.items()}
    for name, seconds in medians.items():
        print(f"{name:22}{seconds:8.3f} s{seconds / medians['without the EM']:8.2f}")
