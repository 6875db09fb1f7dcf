"""Counting, on a CPU, the times that a step would make the host wait for a GPU."""

import json
import traceback
from pathlib import Path

import torch
from lightning import Callback
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

READS = {"item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__", "__index__"}


def mark(values):
    for value in tree_leaves(values):
        if isinstance(value, torch.Tensor):
            value.on_device = True


def exchanging_over_gloo():
    """There torch names the device too, and it is the CPU even on a machine with GPUs."""
    frames = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "all_gather_object")
    return any(torch.distributed.get_backend(frame.f_locals["group"]) == "gloo" for frame in frames)


class Following(TorchFunctionMode):
    """A tensor is on the device if it was made there, or from one that is. Reading it waits, as does sending one."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_function__(self, function, types, arguments=(), named=None):
        result, name = function(*arguments, **(named or {})), getattr(function, "__name__", "")
        placed = (named or {}).get("device") is not None and not exchanging_over_gloo()
        given = any(
            getattr(each, "on_device", False) for each in tree_leaves((arguments, named)) if torch.is_tensor(each)
        )
        if (given and name in READS) or (placed and name == "tensor"):
            self.waits.append(name)
        if (given or placed) and name != "cpu":
            mark(result)
        return result


class CountWaits(Callback):
    """Writes those from the end of the second optimiser step to the end of the fourth."""

    def __init__(self, path):
        self.path, self.mode = Path(path), None

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        mark(batch)

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if trainer.global_step == 2 and self.mode is None:
            mark([*pl_module.parameters(), *pl_module.buffers()])
            for average in (each._average_model for each in trainer.callbacks if hasattr(each, "_average_model")):
                mark([*average.module.parameters(), *average.module.buffers()])
            self.mode = Following().__enter__()
        elif trainer.global_step == 4 and self.mode:
            self.mode.__exit__(None, None, None)
            self.path.with_suffix(f".{trainer.global_rank}").write_text(json.dumps(self.mode.waits))
            self.mode = False
