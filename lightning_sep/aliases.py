"""Module paths of earlier releases, and where their contents are now."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "lightning_sep."

# A path that still exists has `forwarding` as its `__getattr__`. For a module that was split, names are looked up
# in each of its parts in turn.
MOVED = {
    "cli.app": "cli.commands.options cli.commands.overview cli.commands.training cli.commands.separating "
    "cli.commands.scoring",
    "cli.demo": "demo",
    "cli.data": "cli.commands.data",
    "cli.devices": "devices",
    "cli.evaluate": "evaluation.choosing",
    "cli.inputs": "inference.inputs",
    "cli.messages": "progress",
    "cli.model": "inference.opening overrides devices",
    "cli.outputs": "inference.outputs",
    "cli.separate": "inference.outputs",
    "cli.systems": "inference.systems",
    "data.chime": "data.layouts.chime data.opening",
    "data.chime_layout": "data.layouts.chime_files",
    "data.chime_targets": "data.layouts.chime_targets",
    "data.headset": "data.layouts.headset",
    "data.layouts": "data.layouts.listing data.layouts.musdb data.layouts.detection",
    "evaluation.results": "evaluation.folder",
    "separation.artifacts": "separation.storage.artifacts",
    "separation.bandwidth": "separation.conditioning",
    "separation.blocks": "separation.recording",
    "separation.builtin": "separation.storage.builtin",
    "separation.chain": "separation.parts separation.recording",
    "separation.downmix": "inference.downmix",
    "separation.estimates": "inference.estimates",
    "separation.heads": "adapting.heads",
    "separation.loading": "separation.storage.loading",
    "separation.model_file": "separation.storage.model_file",
    "separation.transfer": "adapting.transfer",
    "spatial.beamformer": "spatial.array.beamformer",
    "spatial.cnmf": "spatial.fitted.cnmf",
    "spatial.em": "spatial.em.layer",
    "spatial.em_kernel": "spatial.em.kernel",
    "spatial.em_numba": "spatial.em.numba_backend",
    "spatial.em_rule": "spatial.em.rule",
    "spatial.em_torch": "spatial.em.torch_backend",
    "spatial.failures": "spatial.array.failures",
    "spatial.fasst": "spatial.fitted.fasst",
    "spatial.fasst_em": "spatial.fitted.fasst_em",
    "spatial.fitted": "spatial.fitted.stage",
    "spatial.front_end": "spatial.array.front_end",
    "spatial.gaussian": "spatial.fitted.gaussian",
    "spatial.gaussian_kernel": "spatial.fitted.gaussian_kernel",
    "spatial.geometry": "spatial.array.geometry",
    "spatial.localization": "spatial.array.localization",
    "spatial.mnmf": "spatial.fitted.mnmf",
    "spatial.multilevel": "spatial.fitted.multilevel",
    "spatial.nmf": "spatial.fitted.nmf",
    "spatial.talkers": "spatial.fitted.talkers",
    "spatial.tracking_kernel": "spatial.array.tracking_kernel",
    "training.callbacks.checkpoints": "training.internals",
    "training.callbacks.progress": "training.internals",
    "training.checkpoints": "training.callbacks.checkpoints",
    "training.cnn_autoencoder": "training.modules.cnn_autoencoder",
    "training.config": "training.config.composing",
    "training.costs": "training.modules.costs",
    "training.end_to_end": "training.modules.end_to_end",
    "training.finetuning": "training.run.finetuning training.run.comparison",
    "training.fitting": "training.run.fitting",
    "training.grais": "training.modules.grais",
    "training.launchers": "training.config.launchers",
    "training.loggers": "training.tracking.log",
    "training.mad_twinnet": "training.modules.mad_twinnet",
    "training.module": "training.modules.base",
    "training.muon": "training.optimization.muon",
    "training.nugraha": "training.modules.nugraha",
    "training.optimizers": "training.optimization.optimizers",
    "training.parameters": "training.optimization.parameters",
    "training.progress": "training.callbacks.progress training.tracking.stage_progress",
    "training.run": "training.run.staged",
    "training.run.loops": "training.internals",
    "training.run_dir": "training.run.run_dir",
    "training.schema": "training.config.schema",
    "training.scores": "training.callbacks.scores",
    "training.slurm": "training.launch.slurm",
    "training.stages": "training.run.stages",
    "training.stopping": "training.callbacks.stopping",
    "training.sweeps": "training.launch.sweeps",
    "training.throughput": "training.callbacks.throughput",
    "training.tracking": "training.tracking.wandb_log",
    "training.trainer": "training.run.trainer",
}


def forwarding(old: str) -> Callable[[str], Any]:
    """A `__getattr__` for the module `old`, which finds the names that it had."""

    def find(name: str) -> Any:
        # `from package import submodule` asks here first, while the parts may be half imported.
        is_own = name.startswith("__") or (hasattr(sys.modules[old], "__path__") and find_spec(f"{old}.{name}"))
        for part in () if is_own else MOVED[old.removeprefix(_PREFIX)].split():
            if hasattr(module := import_module(_PREFIX + part), name):
                return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


class _Aliases(MetaPathFinder, Loader):
    """Asked last, so only for paths that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        first, *others = MOVED[module.__name__.removeprefix(_PREFIX)].split()
        if others:
            vars(module)["__getattr__"] = forwarding(module.__name__)
        else:  # the very same module, so that patching it under either name works
            sys.modules[module.__name__] = import_module(_PREFIX + first)


def install() -> None:
    sys.meta_path.append(_Aliases())
