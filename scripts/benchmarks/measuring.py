"""Time and peak memory of a call, for the benchmarks."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path


def resident_mib(field: str) -> float:
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(match[1]) / 1024


def measure(function: Callable[[], object], repeats: int) -> tuple[float, float]:
    """Median seconds, and the peak resident MiB that the first call adds (Linux only, otherwise NaN)."""
    linux = Path("/proc/self/clear_refs").exists()
    times, peak = [], float("nan")
    for repeat in range(repeats):
        gc.collect()
        if linux and repeat == 0:
            ctypes.CDLL(None).malloc_trim(0)  # or memory freed by an earlier candidate would come for free
            Path("/proc/self/clear_refs").write_text("5")
            before = resident_mib("VmRSS")
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
        if linux and repeat == 0:
            peak = resident_mib("VmHWM") - before
    return statistics.median(times), peak
