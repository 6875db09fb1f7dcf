"""Opening whatever a user may give as MODEL."""

import pickle
from pathlib import Path
from typing import Any

import torch

from lightning_sep.errors import LightningSepError, first_line, nearest_path
from lightning_sep.models import UNTRAINED, shipped
from lightning_sep.separation import artifacts, builtin, model_file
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
    state = checkpoint.get("state_dict")
    weights = {
        name.removeprefix(_WEIGHT_PREFIX): tensor
        for name, tensor in (state.items() if isinstance(state, dict) else ())
        if str(name).startswith(_WEIGHT_PREFIX) and isinstance(tensor, torch.Tensor)
    }
    # A stride of zero would let a few bytes stand for a tensor of any size.
    if sum(tensor.nbytes for tensor in weights.values() if not tensor.is_sparse) > path.stat().st_size:
        raise LightningSepError(f"{path}: declares more weights than the file holds")
    weights = {name: tensor.clone() for name, tensor in weights.items() if tensor.layout == torch.strided}
    return model_file.assemble(checkpoint[model_file.KEY], weights, path)


def locate(model: str | Path) -> Path:
    """The file that MODEL stands for."""
    if str(model).startswith(artifacts.PREFIX):
        return artifacts.fetch(str(model))
    if model in UNTRAINED:
        raise LightningSepError(f"{model}: fits each recording afresh, so it has no weights and no file")
    if isinstance(model, str) and (file := shipped(model)):
        return file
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
    """A separator from a built-in name, a model file, a run directory, a Lightning checkpoint or a W&B artifact.

    The last is `wandb:ENTITY/PROJECT/NAME:ALIAS`. A folder that has a built-in model's name is `./NAME`, or a `Path`.
    """
    if model in UNTRAINED:
        return builtin.model_based(str(model))
    path = locate(model)
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    return (_from_checkpoint(path) if is_checkpoint else model_file.read(path)).to(device)
