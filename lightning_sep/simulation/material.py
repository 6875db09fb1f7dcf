"""The clean speech and the noise that scenes are made of, with speakers and noises kept apart between splits."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_sep.audio import io
from lightning_sep.data.layouts.listing import SPLIT_NAMES
from lightning_sep.errors import LightningSepError, nearest_path, warn
from lightning_sep.files import read_text

SPLITS = ("train", "valid", "test")


@dataclass(frozen=True)
class Clip:
    """`owner` is the speaker, or the name of a noise recording."""

    path: Path
    owner: str
    transcript: str | None = None


def _transcripts(folder: Path) -> dict[str, str]:
    """By file name, from the `<name> <text>` lines of transcripts.tsv or of LibriSpeech's *.trans.txt."""
    tables = [path for name in ("transcripts.tsv", "*.trans.txt") for path in folder.rglob(name)]
    lines = [line for path in sorted(tables) if not io.is_hidden(path) for line in read_text(path).splitlines()]
    rows = [line.strip().split("\t") if "\t" in line else line.split(None, 1) for line in lines]
    return {_unquoted(row[0]): _unquoted(row[1]) for row in rows if len(row) > 1}


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*)"', cell.strip())  # as spreadsheets write it
    return (quoted[1].replace('""', '"') if quoted else cell).strip()


def _clips(folder: Path, is_speech: bool) -> list[Clip]:
    """A speaker is a subfolder, or else the part of a file's name before the first - or _."""
    transcripts, clips = _transcripts(folder) if is_speech else {}, []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if io.is_audio(path) and not any(io.is_hidden(Path(part)) for part in parts):
            speaker = parts[0] if len(parts) > 1 else re.split("[-_]", path.stem)[0]
            owner = speaker if is_speech else str(path.relative_to(folder).with_suffix(""))
            clips.append(Clip(path, owner, transcripts.get(path.stem)))
    if clips and transcripts and not any(clip.transcript for clip in clips):
        warn(f"{folder}: the transcripts name no recording; expected lines like '{clips[0].path.stem}<tab>text'")
    return clips


def _divide(clips: list[Clip], wanted: list[str], seed: int) -> dict[str, list[Clip]]:
    """A tenth of the owners, at least one, for each wanted split but the first."""
    owners = sorted({clip.owner for clip in clips})
    np.random.default_rng(seed).shuffle(owners)
    held = max(1, len(owners) // 10)
    places = {owner: wanted[-1 - min(index // held, len(wanted) - 1)] for index, owner in enumerate(owners)}
    return {split: [clip for clip in clips if places[clip.owner] == split] for split in wanted}


def find_clips(root: Path, is_speech: bool, wanted: list[str], seed: int) -> dict[str, list[Clip]]:
    """The clips of each wanted split: from folders named train, valid and test, or else divided at random."""
    if not root.is_dir():
        raise LightningSepError(f"{root}: no such folder{nearest_path(root)}")
    kind = "speakers" if is_speech else "noise recordings"
    folders = [path for path in sorted(root.iterdir()) if path.is_dir() and path.name.lower() in SPLIT_NAMES]
    found: dict[str, list[Clip]] = defaultdict(list, {} if folders else _divide(_clips(root, is_speech), wanted, seed))
    for folder in folders:
        found[SPLIT_NAMES[folder.name.lower()]] += _clips(folder, is_speech)
    taken: set[str] = set()
    for split in reversed(SPLITS):
        if shared := sorted(taken & {clip.owner for clip in found[split]}):
            warn(f"{root}: {len(shared)} {kind} of {split}, such as {shared[0]}, are held out too; left out of {split}")
        found[split] = [clip for clip in found[split] if clip.owner not in taken]
        taken |= {clip.owner for clip in found[split]}
    for split in wanted:
        if not found[split]:
            raise LightningSepError(f"{root}: no {kind} are left for {split}; add some, or give --{split} 0")
    return found
