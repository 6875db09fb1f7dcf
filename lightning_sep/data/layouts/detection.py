"""Recognising a corpus on disk, and the plainest layout: `<split>/<track>/<source>.<ext>`."""

from pathlib import Path

from lightning_sep.data.layouts.dsd100 import list_dsd100
from lightning_sep.data.layouts.listing import (
    LAYOUTS,
    SPLIT_NAMES,
    UNSPLIT,
    Entry,
    Listing,
    children,
    folder_entry,
    subfolders,
)
from lightning_sep.data.layouts.musdb import is_stem_file, stem_file_entry, with_musdb_validation
from lightning_sep.errors import LightningSepError, nearest_path

_EXPECTED = (
    "expected DSD100 (Mixtures/ and Sources/), MUSDB18 (train/ and test/ with .stem.mp4 files or track folders), "
    "or <split>/<track>/<source>.<ext> with splits named train, valid and test"
)


def track_entries(folder: Path) -> list[Entry]:
    return [
        folder_entry(path) if path.is_dir() else stem_file_entry(path)
        for path in children(folder)
        if path.is_dir() or is_stem_file(path)
    ]


def _detect(root: Path) -> Listing | None:
    if listing := list_dsd100(root):
        return listing
    folders = {folder.name.lower(): folder for folder in subfolders(root)}
    splits: dict[str, list[Entry]] = {}
    for name, folder in folders.items():
        if name in SPLIT_NAMES and (entries := track_entries(folder)):
            splits.setdefault(SPLIT_NAMES[name], []).extend(entries)
    if not splits and not folders.keys() & SPLIT_NAMES.keys():
        entries = track_entries(root)
        if any(len(entry.files) > 1 for entry in entries):
            splits[SPLIT_NAMES.get(root.absolute().name.lower(), UNSPLIT)] = entries
        elif len(folders) == 1:  # unzipping often adds a level
            return _detect(*folders.values())
    return with_musdb_validation(root, splits) if splits else None


def registered_listing(root: Path) -> Listing | None:
    found = {name: splits for name in LAYOUTS if (splits := LAYOUTS[name]().list_tracks(root))}
    if len(found) > 1:
        raise LightningSepError(f"{root}: is in the layouts {' and '.join(found)} at once; import only one of them")
    for name, splits in found.items():
        for split in splits.keys() - {*SPLIT_NAMES.values(), UNSPLIT}:
            raise LightningSepError(f"the layout '{name}' gives a split '{split}'; expected train, valid or test")
        return Listing(root, name, splits)
    return None


def list_folder(root: Path) -> Listing:
    if not root.is_dir():
        raise LightningSepError(f"{root}: no such folder{nearest_path(root) or '; ' + _EXPECTED}")
    listing = registered_listing(root) or _detect(root)
    if listing is None:
        raise LightningSepError(f"{root}: no tracks found; {_EXPECTED}")
    return listing
