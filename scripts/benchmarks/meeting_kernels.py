"""How near the kernels of WPE and the guided mixture model come to one core's rate of multiply-adds."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import lightning_sep as ls
from lightning_sep.audio import io
from lightning_sep.spatial.array.wpe_kernel import passes
from lightning_sep.spatial.compiled import compiled
from lightning_sep.spatial.lanes import WIDTH, read, real_registers, write

CHAINS, STEPS, TAPS, DELAY = 12, 50_000_000, 10, 2


@compiled
def multiply_add(values: np.ndarray, steps: int) -> None:
    """Independent chains in registers, which nothing but the arithmetic units can hold up."""
    sums, factor = real_registers(CHAINS), read(values, (0,))
    for k in range(CHAINS):
        sums[k] = read(values, (k * WIDTH,))
    for _ in range(steps):
        for k in range(CHAINS):
            sums[k] = sums[k] * factor + factor
    for k in range(CHAINS):
        write(values, (k * WIDTH,), sums[k])


def best_seconds(function: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def report(name: str, run: Callable[[int], object], more: int, operations: float, peak: float) -> None:
    """An iteration's time is the difference between 1 and 1 + `more` of them."""
    first = best_seconds(lambda: run(1))
    each = (best_seconds(lambda: run(1 + more)) - first) / more
    print(
        f"{name}: {each:.3f} s an iteration, {operations / each / peak:.0%} of the peak; {first - each:.2f} s besides"
    )


def main(recording: Path, turns: Path) -> None:
    torch.set_num_threads(1)
    values = np.full(CHAINS * WIDTH, 0.5, np.float32)
    peak = CHAINS * WIDTH * STEPS / best_seconds(lambda: multiply_add(values, STEPS))
    print(f"peak: {2 * peak / 1e9:.0f} GFLOP/s")
    (samples, rate), stft = io.read(recording), ls.STFT(1024, 256, "hann")
    mixture, context = stft(torch.tensor(samples))[None], ls.Context(turns=ls.read_turns(turns), sample_rate=rate)
    context = replace(context, stft=stft, sources=(*{turn.talker for turn in context.turns}, "noise"))
    channels, bins = len(samples), mixture[0, 0].numel()

    # For each pair of channels, a pass takes one complex product, and two operations for each of its sums.
    pairs = channels**2, channels * (channels + 1) // 2
    each_bin = sum(pairs[lag == 0] * (4 + 2 * sums) for lag, sums in passes(TAPS, DELAY)[:, :2].tolist())
    each_bin += 4 * TAPS * channels**2  # the prediction
    report("WPE", lambda count: ls.WPE(TAPS, DELAY, count)(mixture), 2, each_bin * bins, peak)

    def guided(count: int) -> torch.Tensor:
        return ls.GuidedMixtureModel(iterations=count).first_estimate(mixture, context).psd

    # zzᴴ takes two operations for each of its real numbers, and so do the two steps of each active class.
    report("Mixture model", guided, 10, 2 * channels**2 * (bins + int(guided(0).count_nonzero())), peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("turns", type=Path)
    main(**vars(parser.parse_args()))
