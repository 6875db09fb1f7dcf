"""Opening whatever a user may give as MODEL."""

import pickle
from pathlib import Path
from typing import Any

import torch

from lightning_sep.errors import LightningSepError, first_line, nearest_path
from lightning_sep.separation import artifacts, model_file
from lightning_sep.separation.chain import Separator

_WEIGHT_PREFIX = "separator."


def read_checkpoint(path: Path, mmap: bool = True) -> dict[str, Any]:
    """A Lightning checkpoint of this project, read without running any code in it."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError:
        raise LightningSepError(f"{path}: holds more than tensors and plain data, so it is not loaded") from None
    except (RuntimeError, EOFError, OSError) as error:
        raise LightningSepError(f"{path}: damaged checkpoint ({first_line(error)})") from None
    if not isinstance(checkpoint, dict) or model_file.KEY not in checkpoint:
        raise LightningSepError(f"{path}: is not a lightning-sep checkpoint")
    return checkpoint


def _from_checkpoint(path: Path) -> Separator:
    checkpoint = read_checkpoint(path)
    weights = {
        name.removeprefix(_WEIGHT_PREFIX): tensor.clone()
        for name, tensor in checkpoint.get("state_dict", {}).items()
        if name.startswith(_WEIGHT_PREFIX)
    }
    return model_file.assemble(checkpoint[model_file.KEY], weights, path)


def locate(model: str | Path) -> Path:
    """The file that MODEL stands for."""
    if str(model).startswith(artifacts.PREFIX):
        return artifacts.fetch(str(model))
    path = Path(model).expanduser()
    if path.is_dir():
        if (path / model_file.FILE_NAME).is_file():
            return path / model_file.FILE_NAME
        checkpoints = sorted(path.glob("stages/*/*.ckpt"), key=lambda found: found.stat().st_mtime)
        hint = f"; the run is unfinished: resume it, or give {checkpoints[-1]}" if checkpoints else ""
        raise LightningSepError(f"{path}: holds no {model_file.FILE_NAME}{hint}")
    if not path.is_file():
        raise LightningSepError(f"{path}: no such model file, run directory or checkpoint{nearest_path(path)}")
    return path


def load(model: str | Path, device: str | torch.device = "cpu") -> Separator:
    """A separator from a model file, a run directory, a Lightning checkpoint or `wandb:ENTITY/PROJECT/NAME:ALIAS`."""
    path = locate(model)
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    return (_from_checkpoint(path) if is_checkpoint else model_file.read(path)).to(device)
