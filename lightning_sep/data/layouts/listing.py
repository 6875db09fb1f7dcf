"""What every layout gives: the files of each track, by split. No audio is opened here."""

from dataclasses import dataclass
from pathlib import Path

from lightning_sep.audio.io import is_audio, is_hidden
from lightning_sep.errors import LightningSepError
from lightning_sep.settings import Registry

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


def children(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_hidden(path))


def subfolders(folder: Path) -> list[Path]:
    return [path for path in children(folder) if path.is_dir()]


def audio_by_name(folder: Path, problems: list[str] | None = None) -> dict[str, Path]:
    """A folder's audio files by their name without the extension. A clash is raised, or else added to `problems`."""
    files: dict[str, Path] = {}
    for path in filter(is_audio, children(folder)):
        for other in files.values():
            if other.stem.casefold() == path.stem.casefold():
                clash = f"{folder}: holds both {other.name} and {path.name}; keep one"
                if problems is None:
                    raise LightningSepError(clash)
                problems.append(clash)
        files[path.stem] = path
    return files


def folder_entry(*folders: Path) -> Entry:
    files = {}
    problems: list[str] = []
    for folder in folders:
        for name, path in audio_by_name(folder, problems).items():
            files[MIXTURE if name.casefold() in (MIXTURE, "mix") else name] = (path, 0)
    if {name.casefold() for name in files} >= set(MUSIC_STEMS):
        # Sums of the four stems, which musdb's converter writes beside them.
        files = {name: file for name, file in files.items() if name not in ("accompaniment", "linear_mixture")}
    return Entry(folders[0].name, folders[0], files, tuple(problems))


class Layout:
    """A way in which corpora lie on disk. Registered ones are asked before those that are built in."""

    def list_tracks(self, root: Path) -> dict[str, list[Entry]] | None:
        """{"train", "valid" or "test": its tracks}, or None if `root` is not in this layout."""
        raise NotImplementedError


LAYOUTS: Registry[Layout] = Registry("corpus layout", extensible=True)
