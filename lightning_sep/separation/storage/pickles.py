"""Reading what `torch.save` wrote, without importing or calling anything that the file names."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_sep.errors import LightningSepError, first_line

# What trainers leave beside the weights: the model's class, their settings and their scores.
_BYSTANDERS = re.compile(
    r"(demucs|omegaconf|ml_collections)\.[\w.]+\.[A-Z]\w+|argparse\.Namespace|pathlib\.[\w.]*Path|typing\.Any"
    r"|numpy\.(dtype|ndarray|dtypes\.\w+|_?core\.multiarray\.(scalar|_reconstruct))|builtins\.(dict|list|int|long)"
)


class Inert:
    """Stands in for a class that a file names, and for its instances. It knows its `name`, and does nothing."""

    name: str

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def _plain_dict(*arguments: Any) -> dict[Any, Any]:
    return {}


def _stand_ins(path: Path) -> list[Any]:
    known: list[Any] = []
    for name in torch.serialization.get_unsafe_globals_in_checkpoint(path):
        if name == "fractions.Fraction":
            known.append(Fraction)
        elif name == "collections.defaultdict":
            known.append((_plain_dict, name))
        elif _BYSTANDERS.fullmatch(name):
            known.append((type(name, (Inert,), {"name": name}), name))
        else:
            raise LightningSepError(
                f"{path}: holds more than tensors and plain data ({name}), so it is not loaded; "
                "if you trust it, save its weights alone"
            )
    return known


def is_pickle(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read(path: Path, mmap: bool = True, foreign: bool = True) -> Any:
    """In a `foreign` file, a trainer's leftovers come back as `Inert`; otherwise they are refused."""
    try:
        with torch.serialization.safe_globals(_stand_ins(path) if foreign else []), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except LightningSepError:
        raise
    except pickle.UnpicklingError:
        raise LightningSepError(f"{path}: holds more than tensors and plain data, so it is not loaded") from None
    except (RuntimeError, EOFError, OSError, ValueError, TypeError, ArithmeticError, zipfile.BadZipFile) as error:
        raise LightningSepError(f"{path}: damaged checkpoint ({first_line(error)}); copy or fetch it again") from None


def own_tensors(state: Mapping[Any, Any], path: Path) -> dict[str, Tensor]:
    """Copies of a file's weights, outside its memory map. A tensor that has several names is copied once."""
    for name, tensor in state.items():
        if not isinstance(name, str) or not isinstance(tensor, Tensor) or tensor.layout != torch.strided:
            raise LightningSepError(f"{path}: '{name}' among the weights is not a plain tensor")
    places = {name: (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype) for name, tensor in state.items()}
    distinct = {place: state[name] for name, place in places.items()}
    # A stride of zero would let a few bytes stand for a tensor of any size.
    if sum(tensor.nbytes for tensor in distinct.values()) > path.stat().st_size:
        raise LightningSepError(f"{path}: declares more weights than the file holds")
    copies = {place: tensor.detach().clone() for place, tensor in distinct.items()}
    return {name: copies[place] for name, place in places.items()}
