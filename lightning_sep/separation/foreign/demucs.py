"""Demucs's files: a safetensors file or a `.th` pickle per model, and a YAML file that joins models into a bag."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, JsonValue
from torch import Tensor

from lightning_sep.errors import LightningSepError, first_line, warn
from lightning_sep.files import read_yaml
from lightning_sep.networks.htdemucs import option_names
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.storage import model_file, pickles
from lightning_sep.separation.storage.families import FAMILIES, Contents, Family
from lightning_sep.settings import Positive, check_value

TERMS = (
    "Demucs's published weights are for research use only, by their author's word, and so is what is tuned from them"
)
KEY = "klass"  # in a pickle, and in a safetensors file's metadata
_CLASS = "demucs.htdemucs.HTDemucs"
_Signatures = Annotated[list[Annotated[str, Field(pattern=r"^\w[\w.-]*$")]], Field(min_length=1, max_length=64)]


@dataclass(frozen=True)
class _Member:
    sources: list[str]
    sample_rate: int
    channels: int
    segment: float
    options: dict[str, Any]
    weights: Mapping[str, Tensor]


def _member(path: Path, name: object, positional: Any, named: Any, weights: Mapping[str, Any]) -> _Member:
    if name != _CLASS:
        raise LightningSepError(f"{path}: the architecture {name} is not supported; of Demucs's, only HTDemucs is")
    if weights.get("__quantized"):
        raise LightningSepError(f"{path}: quantised weights are not supported; use the model's unquantised form")
    try:
        options = dict(zip(("sources", "audio_channels", "channels"), positional, strict=False)) | dict(named)
        if len(positional) > 3:
            raise ValueError("only the first three may be positional")
        own = [
            options.pop(key, default)
            for key, default in (("sources", None), ("samplerate", 44100), ("audio_channels", 2))
        ]
        segment = float(options.pop("segment", 10))
    except (TypeError, ValueError, OverflowError) as error:
        raise LightningSepError(f"{path}: invalid arguments for HTDemucs ({first_line(error)})") from None
    options.pop("use_train_segment", None)
    known = option_names()
    if unknown := [str(key) for key in options if key not in known]:
        warn(f"{path}: HTDemucs has no {', '.join(unknown)}; left out, as the demucs package does")
    plain = {key: list(value) if isinstance(value, tuple) else value for key, value in options.items() if key in known}
    plain = {key: check_value(f"{path}: {key}", value, JsonValue) for key, value in plain.items()}
    return _Member(check_value(f"{path}: sources", own[0], list[str]), own[1], own[2], segment, plain, weights)


def _fraction(found: dict[str, Any]) -> Any:
    return Fraction(found["numerator"], found["denominator"]) if found.get("_type") == "fraction" else found


def _from_safetensors(path: Path, metadata: Mapping[str, str], weights: Mapping[str, Any]) -> _Member:
    try:
        positional, named = (json.loads(metadata[key], object_hook=_fraction) for key in ("args", "kwargs"))
    except (KeyError, ValueError, TypeError, ZeroDivisionError, RecursionError) as error:
        raise LightningSepError(f"{path}: not a Demucs model, or a damaged one ({first_line(error)})") from None
    return _member(
        path, metadata.get(KEY), positional, named, {"__quantized": True} if "structure" in metadata else weights
    )


def _from_package(path: Path, package: Any) -> _Member:
    if not isinstance(package, dict) or not isinstance(state := package.get("state"), dict):
        raise LightningSepError(f"{path}: is not a Demucs model")
    name = getattr(package.get(KEY), "name", package.get(KEY))
    weights = state if state.get("__quantized") else pickles.own_tensors(state, path)
    return _member(path, name, package.get("args", ()), package.get("kwargs", {}), weights)


def _chain(path: Path, members: Sequence[_Member], weights: Any = None, segment: float | None = None) -> Separator:
    first = members[0]
    if any(
        (each.sources, each.sample_rate, each.channels) != (first.sources, first.sample_rate, first.channels)
        for each in members
    ):
        raise LightningSepError(f"{path}: its models differ in sources, sample rate or channels")
    estimator = {
        "name": "htdemucs",
        "channels": first.channels,
        "members": [member.options for member in members],
        "weights": weights,
        "segment": min(member.segment for member in members)
        if segment is None
        else min(segment, *(m.segment for m in members)),
    }
    size = first.options.get("nfft", 4096)
    tensors = {
        f"members.{i}.{name}": value for i, member in enumerate(members) for name, value in member.weights.items()
    }
    return model_file.around(estimator, tensors, first.sources, first.sample_rate, size, TERMS, path)


def signatures(bag: Path) -> list[str]:
    """The names of a bag's models."""
    content = read_yaml(bag)
    names = content.get("models") if isinstance(content, dict) else None
    if not isinstance(names, list):
        raise LightningSepError(f"{bag}: is not a Demucs bag, which lists 'models'; for a RoFormer give its .ckpt")
    return check_value(f"{bag}: models", [str(name) for name in names], _Signatures)


def member_files(bag: Path) -> list[Path]:
    """Beside the bag: NAME.safetensors, or NAME.th, which may have a checksum after the name."""
    files = []
    for name in signatures(bag):
        forms = (f"{name}.safetensors", f"{name}.th", f"{name}-*.th")
        if not (found := [file for form in forms for file in sorted(bag.parent.glob(form))]):
            raise LightningSepError(f"{bag}: its model {name}.safetensors is not beside it")
        files.append(found[0])
    return files


def _member_in(contents: Contents) -> _Member:
    if contents.is_pickle:
        return _from_package(contents.path, contents.header)
    return _from_safetensors(contents.path, contents.header, contents.entries())


@FAMILIES.register("demucs")
class Demucs(Family):
    title = "HTDemucs"

    def recognises(self, contents: Contents) -> bool:
        return contents.is_yaml or KEY in contents.header

    def other_files(self, contents: Contents) -> list[Path]:
        return member_files(contents.path) if contents.is_yaml else []

    def read(self, contents: Contents, config: Path | None) -> Separator:
        members = [_member_in(each) for each in [*map(Contents, self.other_files(contents))] or [contents]]
        bag = read_yaml(contents.path) if contents.is_yaml else {}
        segment = check_value(f"{contents.path}: segment", bag.get("segment"), Positive | None)
        return _chain(contents.path, members, bag.get("weights"), segment)
