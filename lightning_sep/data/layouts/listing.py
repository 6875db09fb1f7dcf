"""Recognising a corpus on disk and listing its files. No audio is opened here."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_sep.audio.io import is_audio, is_hidden
from lightning_sep.errors import LightningSepError, nearest_path
from lightning_sep.files import bundled, read_yaml

MIXTURE = "mixture"
MUSIC_STEMS = ("vocals", "drums", "bass", "other")
UNSPLIT = "all"  # the only split of a root that holds tracks directly
SPLIT_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["valid", "val", "validation", "dev"], "valid"),
    **dict.fromkeys(["test", "testing", "eval"], "test"),
}
_STEM_SUFFIX = ".stem.mp4"
_EXPECTED = (
    "expected DSD100 (Mixtures/ and Sources/), MUSDB18 (train/ and test/ with .stem.mp4 files or track folders), "
    "or <split>/<track>/<source>.<ext> with splits named train, valid and test"
)


@dataclass(frozen=True)
class Entry:
    """One track's files: {stem name or "mixture": (path, audio stream)}."""

    name: str
    path: Path
    files: dict[str, tuple[Path, int]]
    problems: tuple[str, ...] = ()


@dataclass(frozen=True)
class Listing:
    root: Path
    layout: str
    splits: dict[str, list[Entry]]


@functools.cache
def musdb_facts() -> dict[str, list[str]]:
    return read_yaml(bundled("data") / "musdb18.yaml")


def _children(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_hidden(path))


def _folders(folder: Path) -> list[Path]:
    return [path for path in _children(folder) if path.is_dir()]


def is_stem_file(path: Path) -> bool:
    return path.name.lower().endswith(_STEM_SUFFIX)


def stem_file_entry(path: Path) -> Entry:
    """A MUSDB18 track, whose stems are the streams of one file."""
    streams = {name: (path, index) for index, name in enumerate(musdb_facts()["streams"])}
    return Entry(path.name[: -len(_STEM_SUFFIX)], path, streams)


def audio_by_name(folder: Path, problems: list[str] | None = None) -> dict[str, Path]:
    """A folder's audio files by their name without the extension. A clash is raised, or else added to `problems`."""
    files: dict[str, Path] = {}
    for path in filter(is_audio, _children(folder)):
        for other in files.values():
            if other.stem.casefold() == path.stem.casefold():
                clash = f"{folder}: holds both {other.name} and {path.name}; keep one"
                if problems is None:
                    raise LightningSepError(clash)
                problems.append(clash)
        files[path.stem] = path
    return files


def _folder_entry(*folders: Path) -> Entry:
    files = {}
    problems: list[str] = []
    for folder in folders:
        for name, path in audio_by_name(folder, problems).items():
            files[MIXTURE if name.casefold() in (MIXTURE, "mix") else name] = (path, 0)
    if {name.casefold() for name in files} >= set(MUSIC_STEMS):
        # Sums of the four stems, which musdb's converter writes beside them.
        files = {name: file for name, file in files.items() if name not in ("accompaniment", "linear_mixture")}
    return Entry(folders[0].name, folders[0], files, tuple(problems))


def _entries(folder: Path) -> list[Entry]:
    return [
        _folder_entry(path) if path.is_dir() else stem_file_entry(path)
        for path in _children(folder)
        if path.is_dir() or is_stem_file(path)
    ]


def _dsd100(root: Path, sources: Path, mixtures: Path | None) -> Listing:
    splits = {}
    for folder in _folders(sources):
        split = {"dev": "train", "test": "test"}.get(folder.name.lower())
        if split is None:
            continue
        mixed = _folders(mixtures / folder.name) if mixtures and (mixtures / folder.name).is_dir() else []
        by_name = {song.name: [song] for song in mixed}
        splits[split] = [_folder_entry(song, *by_name.get(song.name, [])) for song in _folders(folder)]
        splits[split] += [
            Entry(song.name, folder / song.name, {}, (f"{folder / song.name}: missing; expected the stems of {song}",))
            for song in mixed
            if not (folder / song.name).is_dir()
        ]
    if not any(splits.values()):
        raise LightningSepError(f"{sources}: holds no songs; expected Dev/<song>/ and Test/<song>/")
    return Listing(root, "dsd100", splits)


def _with_musdb_validation(root: Path, splits: dict[str, list[Entry]]) -> Listing:
    """Name the layout, and set aside musdb's validation songs if this is MUSDB18."""
    entries = [entry for found in splits.values() for entry in found]
    listed = set(musdb_facts()["validation"])
    if any(is_stem_file(entry.path) for entry in entries):
        layout = "musdb18"
    elif any(entry.name in listed for entry in entries):
        layout = "musdb18_hq"
    else:
        return Listing(root, "folders", splits)
    valid = [entry for entry in splits.get("train", []) if entry.name in listed]
    if valid and "valid" not in splits:
        splits = {**splits, "train": [entry for entry in splits["train"] if entry.name not in listed], "valid": valid}
    return Listing(root, layout, splits)


def _detect(root: Path) -> Listing | None:
    folders = {folder.name.lower(): folder for folder in _folders(root)}
    if "sources" in folders and not any(map(is_audio, _children(folders["sources"]))):
        return _dsd100(root, folders["sources"], folders.get("mixtures"))
    if "mixtures" in folders and {"dev", "test"} & {folder.name.lower() for folder in _folders(folders["mixtures"])}:
        raise LightningSepError(f"{root / 'Sources'}: missing; DSD100 has its stems there, beside Mixtures")
    splits: dict[str, list[Entry]] = {}
    for name, folder in folders.items():
        if name in SPLIT_NAMES and (entries := _entries(folder)):
            splits.setdefault(SPLIT_NAMES[name], []).extend(entries)
    if not splits and not folders.keys() & SPLIT_NAMES.keys():
        entries = _entries(root)
        if any(len(entry.files) > 1 for entry in entries):
            splits[SPLIT_NAMES.get(root.absolute().name.lower(), UNSPLIT)] = entries
        elif len(folders) == 1:  # unzipping often adds a level
            return _detect(*folders.values())
    return _with_musdb_validation(root, splits) if splits else None


def list_folder(root: Path) -> Listing:
    if not root.is_dir():
        raise LightningSepError(f"{root}: no such folder{nearest_path(root) or '; ' + _EXPECTED}")
    listing = _detect(root)
    if listing is None:
        raise LightningSepError(f"{root}: no tracks found; {_EXPECTED}")
    return listing


def list_musdb(database: Any) -> Listing:
    """The tracks that a `musdb.DB` holds, so its `subsets` and `split` are respected."""
    splits: dict[str, list[Entry]] = {}
    for track in database.tracks:
        path = Path(track.path)
        splits.setdefault(track.subset, []).append(
            _folder_entry(path.parent) if database.is_wav else stem_file_entry(path)
        )
    if not splits:
        raise LightningSepError(f"{database.root}: the musdb.DB holds no tracks; check its root and is_wav")
    return _with_musdb_validation(Path(database.root), splits)
