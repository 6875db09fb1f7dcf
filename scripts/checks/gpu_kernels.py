"""Compile every Triton kernel for GPUs that need not be there, and print its registers and spills as JSON.

The EM is called as on a GPU, so Triton checks the very arguments and options of a launch. Only the launch is left out.
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget

from lightning_sep.spatial.em import triton_backend
from lightning_sep.spatial.em.rule import Rule

# Between them, the rules take every branch that is settled in compiling. The weighted one needs the most registers.
RULES = {
    "weighted": Rule(1, weighted=True, simplified=False, normalize=True, regularization=1e-5, psd_floor=1e-8),
    "others": Rule(1, weighted=False, simplified=True, normalize=False, regularization=1e-5, psd_floor=1e-8),
}


def pretend(target: str) -> None:
    """Triton keeps its kernels by device, so each target is a device of its own."""
    gpu = GPUTarget("hip", target, 64) if target.startswith("gfx") else GPUTarget("cuda", int(target[3:]), 32)
    triton.runtime.driver.set_active(
        SimpleNamespace(get_current_target=lambda: gpu, get_current_device=lambda: target, get_current_stream=id)
    )


def resources(compiled: Any) -> dict[str, int]:
    if "amdgcn" in compiled.asm:
        found = dict(re.findall(r"\.(vgpr_count|private_segment_fixed_size): +(\d+)", compiled.asm["amdgcn"]))
        return {"registers": int(found["vgpr_count"]), "spilled_bytes": int(found["private_segment_fixed_size"])}
    with tempfile.TemporaryDirectory() as folder:
        (binary := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    found = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", usage))
    return {"registers": int(found["REG"]), "spilled_bytes": int(found["STACK"]) + int(found["LOCAL"])}


def compile_em(channels: int, sources: int, rule: Rule) -> list[dict[str, Any]]:
    found, run = [], triton.JITFunction.run

    def compile_only(kernel: Any, *arguments: Any, **options: Any) -> None:
        start = time.perf_counter()
        compiled = run(kernel, *arguments, **options | {"warmup": True})
        found.append({"kernel": kernel.__name__, "seconds": round(time.perf_counter() - start), **resources(compiled)})

    mixture = torch.ones(1, channels, 2, 8, dtype=torch.complex64)
    psd = torch.ones(1, sources, 2, 8, requires_grad=True)
    start = torch.zeros(1, sources, 2, channels, channels, dtype=torch.complex128)
    with patch.object(triton.JITFunction, "run", compile_only):
        triton_backend.run(mixture, psd, start, None, rule, True, True).spectra.sum().backward()
    assert [each["kernel"] for each in found] == ["forward", "backward"], "is TRITON_INTERPRET set?"
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", nargs="+", default=["sm_80", "sm_90", "gfx942"], help="NVIDIA's sm_N, AMD's gfxN")
    parser.add_argument("--capability", type=int, nargs="+", help="N stands for --target sm_N")
    parser.add_argument("--channels", type=int, nargs="+", default=[2, 6, 8])
    parser.add_argument("--rule", nargs="+", choices=RULES, default=["weighted"])
    given = parser.parse_args()
    targets = [f"sm_{number}" for number in given.capability or ()] or given.target
    for target, channels, rule in itertools.product(targets, given.channels, given.rule):
        pretend(target)
        case = {"target": target, "channels": channels, "sources": 4 if channels == 2 else 2, "rule": rule}
        for kernel in compile_em(channels, case["sources"], RULES[rule]):
            print(json.dumps(case | kernel), flush=True)
