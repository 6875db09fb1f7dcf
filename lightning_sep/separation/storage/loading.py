"""Opening whatever a user may give as MODEL."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from lightning_sep.errors import LightningSepError, nearest_path
from lightning_sep.models import ON_HUB, PRETRAINED, TERMS, UNTRAINED, shipped
from lightning_sep.networks.adapters import merged
from lightning_sep.networks.htdemucs import option_names
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.foreign import demucs, msst
from lightning_sep.separation.storage import artifacts, builtin, hub, model_file, pickles

_WEIGHT_PREFIX = "separator."


def read_checkpoint(path: Path, mmap: bool = True) -> dict[str, Any]:
    """A Lightning checkpoint of this project, read without running any code in it."""
    checkpoint = pickles.read(path, mmap, foreign=False)
    if not isinstance(checkpoint, dict) or model_file.KEY not in checkpoint:
        raise LightningSepError(f"{path}: is not a lightning-sep checkpoint")
    return checkpoint


def _from_checkpoint(path: Path, checkpoint: dict[str, Any]) -> Separator:
    state = checkpoint.get("state_dict")
    weights = {
        name.removeprefix(_WEIGHT_PREFIX): tensor
        for name, tensor in (state.items() if isinstance(state, dict) else ())
        if str(name).startswith(_WEIGHT_PREFIX)
    }
    try:
        weights = merged(pickles.own_tensors(weights, path))
    except (KeyError, RuntimeError):
        raise LightningSepError(f"{path}: its adapters do not match its weights") from None
    return model_file.assemble(checkpoint[model_file.KEY], weights, path)


def _in_folder(folder: Path) -> Path:
    if not (folder / model_file.FILE_NAME).is_file() and (folder / "run.json").is_file():
        checkpoints = sorted(folder.glob("stages/*/*.ckpt"), key=lambda found: found.stat().st_mtime)
        hint = f"; the run is unfinished: resume it, or give {checkpoints[-1]}" if checkpoints else ""
        raise LightningSepError(f"{folder}: holds no {model_file.FILE_NAME}{hint}")
    names = [path.name for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    return folder / hub.main_file(names, folder)


@dataclass(frozen=True)
class Located:
    """A model's files on this machine, and names that find the same on any other. `config` is a RoFormer's."""

    path: Path
    name: str
    config: Path | None = None
    config_name: str | None = None

    def digest(self) -> str:
        """Of all the files, so that a change to any is noticed."""
        others = demucs.member_files(self.path) if self.path.suffix in hub.YAML else [self.config]
        digests = [artifacts.digest(path) for path in (self.path, *others) if path]
        return hashlib.sha256("".join(digests).encode()).hexdigest()[:16] if digests[1:] else digests[0]

    def read(self) -> Separator:
        separator = self._by_content()
        if self.name.startswith(hub.PREFIX):
            page = f"huggingface.co/{hub.Reference.parse(self.name).repository}"
            separator.provenance.setdefault("terms", f"the weights are under the terms stated at {page}")
        for name in PRETRAINED.keys() & TERMS.keys():
            if self.path == shipped(name):
                separator.provenance["terms"] = TERMS[name]
        return separator

    def _by_content(self) -> Separator:
        path = self.path
        if path.suffix in hub.YAML:
            return demucs.from_bag(path)
        if pickles.is_pickle(path):
            content, kind = pickles.read(path), "is not a lightning-sep checkpoint"
            if isinstance(content, dict) and model_file.KEY in content:
                return _from_checkpoint(path, content)
            if isinstance(content, dict) and demucs.KEY in content:
                return demucs.from_package(path, content)
        else:
            (metadata, content), kind = (
                model_file.contents(path),
                "is a safetensors file, but not a lightning-sep model",
            )
            if model_file.KEY in metadata:
                return model_file.from_contents(path, metadata, content)
            if demucs.KEY in metadata:
                return demucs.from_safetensors(path, metadata, content)
        if state := msst.weights_in(content):
            return msst.read(path, state, self.config)
        raise LightningSepError(f"{path}: {kind}, and its architecture is neither HTDemucs nor a RoFormer of MSST's")


def _local(model: str | Path) -> Path:
    if str(model).startswith(artifacts.PREFIX):
        return artifacts.fetch(str(model))
    if model in UNTRAINED:
        raise LightningSepError(f"{model}: fits each recording afresh, so it has no weights and no file")
    if isinstance(model, str) and (file := shipped(model)):
        return file
    path = Path(model).expanduser()
    if path.is_dir():
        return _in_folder(path)
    if not path.is_file():
        raise LightningSepError(f"{path}: no such model file, run directory or checkpoint{nearest_path(path)}")
    return path


def resolve(model: str | Path, config: str | Path | None = None) -> Located:
    """Find MODEL's files, downloading them if need be."""
    # A run directory named like these opened before they were known by name, and still does.
    by_name = isinstance(model, str) and model in ON_HUB and not (Path(model) / model_file.FILE_NAME).is_file()
    if by_name:
        option_names()  # say that the extra is missing before the download, not after it
    if by_name or (isinstance(model, str) and model.startswith(hub.PREFIX)):
        path, pinned = hub.fetch(hub.Reference.parse(ON_HUB[str(model)][0] if by_name else str(model), by_name))
        name = str(pinned)
        if config is None and _needs_config(path):
            config = str(found) if (found := hub.config_for(pinned)) else None
    else:
        path = _local(model)
        name = str(path.absolute())
        if config is None and _needs_config(path):
            config = msst.config_beside(path)
    if config is None:
        return Located(path, name)
    if not _needs_config(path):
        raise LightningSepError(f"config={config}: is for a RoFormer's checkpoint; {model} holds its own settings")
    if isinstance(config, str) and config.startswith(hub.PREFIX):
        file, pinned = hub.download(hub.Reference.parse(config))
        return Located(path, name, file, str(pinned))
    file = Path(config).expanduser().absolute()
    return Located(path, name, file, str(file))


def _needs_config(path: Path) -> bool:
    if path.suffix in hub.YAML:
        return False
    if pickles.is_pickle(path):
        return msst.weights_in(pickles.read(path)) is not None  # mapped, so the weights are not read
    return msst.weights_in(dict.fromkeys(model_file.tensor_names(path))) is not None


def locate(model: str | Path) -> Path:
    """The file that MODEL stands for."""
    return resolve(model).path


def load(model: str | Path, device: str | torch.device = "cpu", config: str | Path | None = None) -> Separator:
    """A separator from a name, a model file, a run directory, a Lightning checkpoint, or Demucs's or MSST's files.

    Those may also be at `hf:OWNER/REPO[/FILE][@REVISION]`, and ours at `wandb:ENTITY/PROJECT/NAME:ALIAS`. `config` is a
    RoFormer's YAML file, unless it lies beside the checkpoint under the same name.
    A folder that has a built-in model's name is `./NAME`, or a `Path`.
    """
    if model in UNTRAINED:
        return builtin.model_based(str(model))
    return resolve(model, config).read().to(device)
