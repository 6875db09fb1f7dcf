"""Microphone arrays: a name under data/arrays, a YAML or CSV file, or a list of positions. All in metres."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from lightning_sep.errors import LightningSepError, nearest_path, unknown
from lightning_sep.files import bundled, read_text, read_yaml
from lightning_sep.settings import Positive, Size, check_value

SOUND_SPEED = 343.0
Coordinate = Annotated[float, Field(ge=-1000, le=1000)]
Point = Annotated[list[Coordinate], Field(min_length=2, max_length=3)]
_MOST_CANDIDATES = 200_000
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # a spreadsheet's #REF! is no comment
_FIELDS = {
    "microphones": Annotated[list[Point], Field(min_length=1, max_length=64)],
    "reference": Size,
    "facing_away": list[Size],
    "talker": dict[str, tuple[Coordinate, Coordinate, Positive]],
}


def array_names() -> list[str]:
    return sorted(path.stem for path in (bundled("data") / "arrays").glob("*.yaml"))


def _read(name: str | Path) -> Any:
    if name in array_names():
        return read_yaml(bundled("data") / "arrays" / f"{name}.yaml")
    path = Path(name).expanduser()
    if not path.is_file():
        if path.suffix:
            raise LightningSepError(f"{path}: no such geometry file{nearest_path(path)}")
        raise unknown("array", name, array_names())
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        return read_yaml(path)
    return _read_table(path)


def _read_table(path: Path) -> list[list[float]]:
    """A row per microphone. A header names the columns x, y and perhaps z; without one they are all there is."""
    lines = [_COMMENT.sub("", line) for line in read_text(path).replace("\u2212", "-").splitlines()]
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in lines)), None)
    try:
        rows = [next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)) for line in lines]
    except csv.Error as error:
        raise LightningSepError(f"{path}: not a table: {error}") from None
    numbered = [(number, [cell.strip() for cell in row]) for number, row in enumerate(rows, 1) if "".join(row).strip()]
    names = [cell.lower() for cell in numbered[0][1]] if numbered else []
    has_header = {"x", "y"} <= set(names)
    if not (numbered := numbered[has_header:]):
        raise LightningSepError(f"{path}: lists no microphones")
    if has_header:
        columns = {axis: names.index(axis) for axis in "xyz" if axis in names}
    else:
        width = max(column + 1 for _, row in numbered for column, cell in enumerate(row) if cell)
        if width not in (2, 3):
            raise LightningSepError(f"{path}: expected 2 or 3 columns, or a first row that names the columns x, y, z")
        columns = dict(zip("xyz", range(width), strict=False))

    def coordinate(number: int, row: list[str], axis: str) -> float:
        cell = row[columns[axis]] if columns[axis] < len(row) else ""
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            raise LightningSepError(f"{path}: line {number}: {axis} must be a number, not {cell!r}") from None

    return [[coordinate(number, row, axis) for axis in columns] for number, row in numbered]


def as_geometry(array: Any) -> dict[str, Any] | None:
    """The checked geometry as plain data, so that a model file never refers to another file."""
    if array is None:
        return None
    named = isinstance(array, str | Path)
    given = _read(array) if named else array.tolist() if hasattr(array, "tolist") else array
    try:
        return _checked(given if isinstance(given, Mapping) else {"microphones": given})
    except LightningSepError as error:
        raise LightningSepError(f"{array if named else 'array'}: {error}") from None


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    for key in given.keys() - _FIELDS.keys():
        raise unknown("key", key, _FIELDS)
    geometry = {key: check_value(key, value, _FIELDS[key]) for key, value in {"microphones": None, **given}.items()}
    geometry["microphones"] = [[*point, 0.0][:3] for point in geometry["microphones"]]
    count = len(geometry["microphones"])
    if len(set(map(tuple, geometry["microphones"]))) < count:
        raise LightningSepError("two microphones are at the same place")
    for number in (geometry.get("reference", 1), *geometry.get("facing_away", [])):
        if number > count:
            raise LightningSepError(f"there is no microphone {number}; they are numbered 1 to {count}")
    if talker := geometry.get("talker"):
        if set(talker) != set("xyz") or any(high < low for low, high, _ in talker.values()):
            raise LightningSepError("talker: expected x, y and z, each as [from, to, step]")
        if np.prod([(high - low) / step + 1 for low, high, step in talker.values()]) > _MOST_CANDIDATES:
            raise LightningSepError(f"talker: more than {_MOST_CANDIDATES} places; take larger steps")
        geometry["talker"] = {axis: list(talker[axis]) for axis in "xyz"}
    return geometry


Geometry = Annotated[dict[str, Any] | None, BeforeValidator(as_geometry)]


def positions(geometry: Mapping[str, Any], channels: int | None = None) -> np.ndarray:
    """(microphone, 3). With `channels`, an array of another size is refused."""
    found = np.array(geometry["microphones"], float)
    if channels not in (None, len(found)):
        raise LightningSepError(f"the array has {len(found)} microphones but the audio has {channels} channels")
    return found


def distances(points: np.ndarray, microphones: np.ndarray) -> np.ndarray:
    """(..., 3) and (microphone, 3) -> (..., microphone)"""
    return np.linalg.norm(points[..., None, :] - microphones, axis=-1)


def direction(azimuth: np.ndarray | float, elevation: np.ndarray | float = 0.0) -> np.ndarray:
    """Unit vectors (..., 3) from degrees: azimuth from x towards y, elevation towards z."""
    turn, rise = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    return np.stack([np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)], axis=-1)
