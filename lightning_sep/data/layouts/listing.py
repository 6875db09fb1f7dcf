"""What every layout gives: the files of each track, by split."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from lightning_sep.audio.io import AudioFile, is_audio, is_hidden, probe
from lightning_sep.errors import LightningSepError
from lightning_sep.settings import Registry

T = TypeVar("T")
MIXTURE = "mixture"
MUSIC_STEMS = ("vocals", "drums", "bass", "other")
UNSPLIT = "all"  # the only split of a root that holds tracks directly
SPLIT_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["valid", "val", "validation", "dev"], "valid"),
    **dict.fromkeys(["test", "testing", "eval"], "test"),
}


@dataclass(frozen=True)
class Entry:
    """One track's files: {stem name or "mixture": (path, audio stream)}.

    `parts` has the further files of stems that are a sum, and `channels` the indices of those that share a file.
    """

    name: str
    path: Path
    files: dict[str, tuple[Path, int]]
    problems: tuple[str, ...] = ()
    parts: dict[str, tuple[Path, ...]] = field(default_factory=dict)
    channels: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def probe(self, name: str) -> list[AudioFile]:
        """The files whose sum is that stem."""
        file = probe(*self.files[name])
        if self.channels and file.channels != (named := sum(map(len, self.channels.values()))):
            raise LightningSepError(f"{file.path}: has {file.channels} channels; data.channel_stems names {named}")
        return [file.only(*self.channels[name]) if self.channels else file, *map(probe, self.parts.get(name, ()))]


@dataclass(frozen=True)
class Listing:
    """`notes` say how the files were read, and `doubts` what did not fit."""

    root: Path
    layout: str
    splits: dict[str, list[Entry]]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def spread(items: Sequence[T], count: int) -> list[T]:
    """At most `count`, evenly spaced."""
    return list(items) if len(items) <= count else [items[index * len(items) // count] for index in range(count)]


def children(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_hidden(path))


def subfolders(folder: Path) -> list[Path]:
    return [path for path in children(folder) if path.is_dir()]


def audio_by_name(folder: Path, problems: list[str] | None = None) -> dict[str, Path]:
    """A folder's audio files by their name without the extension. A clash is raised, or else added to `problems`."""
    files: dict[str, Path] = {}
    seen: dict[str, Path] = {}
    for path in filter(is_audio, children(folder)):
        if (other := seen.setdefault(path.stem.casefold(), path)) is not path:
            clash = f"{folder}: holds both {other.name} and {path.name}; keep one"
            if problems is None:
                raise LightningSepError(clash)
            problems.append(clash)
        files[path.stem] = path
    return files


def without_musdb_sums(files: dict[str, T]) -> dict[str, T]:
    """musdb's converter writes sums of the four stems beside them."""
    if {name.casefold() for name in files} >= set(MUSIC_STEMS):
        return {name: file for name, file in files.items() if name not in ("accompaniment", "linear_mixture")}
    return files


def folder_entry(*folders: Path) -> Entry:
    files = {}
    problems: list[str] = []
    for folder in folders:
        for name, path in audio_by_name(folder, problems).items():
            files[MIXTURE if name.casefold() in (MIXTURE, "mix") else name] = (path, 0)
    return Entry(folders[0].name, folders[0], without_musdb_sums(files), tuple(problems))


class Layout:
    """A way in which corpora lie on disk. Registered ones are asked before those that are built in."""

    def list_tracks(self, root: Path) -> dict[str, list[Entry]] | None:
        """{"train", "valid" or "test": its tracks}, or None if `root` is not in this layout."""
        raise NotImplementedError


LAYOUTS: Registry[Layout] = Registry("corpus layout", extensible=True)
