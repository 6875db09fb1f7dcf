import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_sep as ls
from lightning_sep.metrics import statistics
from tests.support import RATE, stems


def tracks():
    references = [torch.tensor(stems(seconds=2, seed=seed)) for seed in range(3)]
    return [
        (signals + leak * signals.flip(0), signals) for signals, leak in zip(references, (0.1, 0.2, 0.5), strict=True)
    ]


def test_the_median_over_windows_and_then_tracks():
    metric = ls.BSSEval(RATE, window=0.5)
    metric.update(*map(torch.stack, zip(*tracks()[:2], strict=True)))
    metric.update(*tracks()[2], names="third")
    expected = np.median([np.median(ls.bss_eval(r, e, RATE // 2), axis=-1) for e, r in tracks()], axis=0)
    np.testing.assert_allclose(torch.stack(list(metric.compute().values())), expected)
    assert str(metric.protocol) == "BSS Eval v4 images, median over 0.5 s windows"


def test_each_track_counts_once_on_two_ranks():
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
        "-m",
        "tests.metrics.test_metric",
    ]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=120, check=True
    )
    scores = [np.median(ls.bss_sdr(references, estimates, RATE), axis=-1) for estimates, references in tracks()]
    np.testing.assert_allclose(json.loads(done.stdout.splitlines()[-1]), [np.median(scores, axis=0), scores[0]])


def test_significance_is_bonferroni_corrected():
    base = np.random.default_rng(0).normal(size=7)
    lead = np.arange(1, 8)
    signs, p_values = statistics.significance(np.array([base, base + lead, base]))
    assert signs.tolist() == [list("0-0"), list("+0+"), list("0-0")]
    assert p_values[0, 1] == pytest.approx(3 * 2 / 2**7)
    assert (statistics.significance(np.array([base, base + lead, base, base]))[0] == "0").all()
    assert [statistics.tracks_needed(count) for count in (2, 3, 4)] == [6, 7, 8]


def test_the_interval_is_repeatable_and_near_the_theoretical_one():
    values = np.append(np.random.default_rng(0).normal(5, 1, 400), np.nan)
    low, high = statistics.median_interval(values)
    assert (low, high) == statistics.median_interval(values)
    assert low < np.nanmedian(values) < high
    assert high - low == pytest.approx(2 * 1.96 * 1.2533 / 20, rel=0.35)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    results = []
    for shares in ([[0, 2], [1, 0]], [[], [0]]):  # a distributed sampler's padding; a rank with nothing
        metric = ls.BSSEval(RATE, metrics=["sdr"])
        for index in shares[torch.distributed.get_rank()]:
            metric.update(*tracks()[index])
        results.append(metric.compute()["sdr"].tolist())
    if torch.distributed.get_rank() == 0:
        print(json.dumps(results))
    torch.distributed.destroy_process_group()
