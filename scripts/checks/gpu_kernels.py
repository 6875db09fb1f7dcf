"""Compile the EM's Triton kernels for GPUs that need not be there, and print their registers and spills as JSON."""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from lightning_sep.spatial.em import triton_backend, triton_kernels
from lightning_sep.spatial.em.rule import Rule

FLOAT64 = ("floors", "constants", "covariance", "history", "d_covariance", "d_mixture", "d_psd")
TYPES = {**dict.fromkeys(FLOAT64, "*fp64"), "lengths": "*i64", **dict.fromkeys(triton_kernels.NUMBERS, "i32")}


def resources(kernel: triton.JITFunction, capability: int, channels: int, sources: int) -> dict[str, int]:
    """With the weighted rule, which needs the most."""
    constants = triton_backend.settings(channels, sources, Rule(1, True, False, True, 0, 0))
    signature = {name: "constexpr" if name in constants else TYPES.get(name, "*fp32") for name in kernel.arg_names}
    target, options = GPUTarget("cuda", capability, 32), triton_backend.OPTIONS
    compiled = triton.compile(ASTSource(kernel, signature, constants), target=target, options=options)
    with tempfile.TemporaryDirectory() as folder:
        (binary := Path(folder) / "kernel.cubin").write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
    found = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", usage))
    return {"registers": int(found["REG"]), "spilled_bytes": int(found["STACK"]) + int(found["LOCAL"])}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capability", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--channels", type=int, nargs="+", default=[2, 6, 8])
    arguments = parser.parse_args()
    for capability in arguments.capability:
        for channels in arguments.channels:
            for name in ("forward", "backward"):
                sources = 4 if channels == 2 else 2
                case = {"kernel": name, "sm": capability, "channels": channels, "sources": sources}
                print(
                    json.dumps(case | resources(getattr(triton_kernels, name), capability, channels, sources)),
                    flush=True,
                )
