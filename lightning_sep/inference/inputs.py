"""What `separate` was given, as recordings with distinct names."""

import glob
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lightning_sep.audio import ffmpeg, io
from lightning_sep.audio.channels import channel_indices
from lightning_sep.data.corpus import Track
from lightning_sep.data.layouts.chime import ChimeCorpus
from lightning_sep.data.layouts.chime_files import Channels, Place, channel_sets, find_data
from lightning_sep.data.layouts.musdb import is_stem_file
from lightning_sep.data.layouts.tree import walk
from lightning_sep.data.opening import open_corpus
from lightning_sep.errors import LightningSepError, some, warn
from lightning_sep.progress import tell


@dataclass(frozen=True)
class Audio:
    """`blocks` are consecutive (channel, sample), with about `values` samples in all. The first `context` are extra."""

    blocks: Iterable[np.ndarray]
    sample_rate: int
    values: int
    context: int = 0
    channels: int = 1


@dataclass(frozen=True)
class Recording:
    """`path` names it in messages. `kaldi_folder` and `kaldi_name` are known for CHiME's utterances."""

    path: Path
    name: str
    read: Callable[[], Audio]
    kaldi_folder: str = ""
    kaldi_name: str = ""


def as_paths(inputs: str | Path | Sequence[str | Path]) -> list[Path]:
    if not (paths := [Path(each) for each in ([inputs] if isinstance(inputs, str | Path) else inputs)]):
        raise LightningSepError("give at least one audio file or folder")
    return paths


def with_channels(recording: Recording, numbers: Sequence[int]) -> Recording:
    """As if it had only these, which count from 1."""

    def read() -> Audio:
        audio = recording.read()
        rows = channel_indices(recording.path, numbers, audio.channels)
        values = audio.values // audio.channels * len(rows)
        return replace(audio, blocks=(block[rows] for block in audio.blocks), values=values, channels=len(rows))

    return replace(recording, read=read)


def _read_files(*paths: Path, track: int | None = None) -> Audio:
    """`track` counts a file's audio tracks from 1."""
    file = io.probe_channels(paths) if paths[1:] else io.probe(paths[0], track and track - 1)
    if file.streams > 1 and track is None and not is_stem_file(file.path):
        taken = f"taking the default, number {(file.stream or 0) + 1}"
        warn(f"{file.path}: has {file.streams} audio tracks; {taken}. --audio-track chooses")
    return Audio(io.blocks(file), file.sample_rate, file.channels * file.length, channels=file.channels)


def _read_track(track: Track) -> Audio:
    mixture = track.load()[0]
    return Audio([mixture], track.sample_rate, mixture.size, channels=len(mixture))


def _read_utterance(corpus: ChimeCorpus, place: Place) -> Audio:
    mixture, rate = io.read(corpus.mixture(place))
    context = corpus.utterance(place).context() if corpus.selection.context_seconds else mixture[:, :0]
    return Audio([context, mixture], rate, mixture.size, context.shape[1], len(mixture))


def _file(path: Path, track: int | None) -> Recording:
    name = re.sub(r"(?i)(?<=.)\.stem$", "", path.stem)
    return Recording(path, name if name.strip(".") else path.name, partial(_read_files, path, track=track))


def _from_files(paths: Sequence[Path], track: int | None) -> list[Recording]:
    """`<name>.CH1.wav` and its like are one recording, without the headset's CH0. One alone brings its siblings."""
    sets: dict[Path, Channels] = channel_sets(filter(Path.is_file, paths))
    found = [_file(path, track) for path in paths if not any(name in sets for name in channel_sets([path]))]
    for name, channels in sets.items():
        if len(channels) == 1 and 0 not in channels:
            channels = channel_sets(name.parent.glob(f"{glob.escape(name.name.partition('.')[0])}.*"))[name]
        files = [path for number, path in channels.items() if number]
        found += (
            [Recording(name, name.name, partial(_read_files, *files))]
            if files[1:]
            else [_file(path, track) for path in files or channels.values()]
        )
    return found


def _from_corpus(root: Path, split: str | None, chime: dict[str, Any] | None) -> list[Recording] | None:
    """Any folder of albums could pass for a folder of tracks, so only a split, CHiME or a simulation makes it one."""
    if not (split or find_data(root) or (root / "scenes.json").is_file()):
        return None
    corpus = open_corpus(root, chime=chime)
    splits = corpus.splits if split in (None, "all") else [str(split)]
    if isinstance(corpus, ChimeCorpus):
        return [
            Recording(
                root / place.folder / place.id,
                place.name,
                partial(_read_utterance, corpus, place),
                place.folder,
                place.id,
            )
            for name in splits
            for place in corpus.places_in(name)
        ]
    return [
        Recording(root / name / track.name, track.name, partial(_read_track, track))
        for name in splits
        for track in corpus.tracks(name)
    ]


def _audio_below(folder: Path, stems: Sequence[Path]) -> list[Path]:
    """Except in folders of `stems`: earlier results, or another tool's."""
    inside = [each for each in map(Path.resolve, stems) if folder.resolve() in each.parents]
    files, hidden = walk(folder)
    found, skipped = (
        [],
        {"hidden": [Path(*parts).as_posix() for parts in hidden], "without sound": [], "in the stems' folder": []},
    )
    for parts in files:
        path = folder.joinpath(*parts)
        if any(path.resolve().is_relative_to(each) for each in inside):
            skipped["in the stems' folder"].append(path.name)
        elif path.suffix.lower() in io.AUDIO_SUFFIXES | io.OTHER_SUFFIXES or (
            path.is_file() and ffmpeg.has_sound(path)
        ):
            found.append(path)
        else:
            skipped["without sound"].append(path.name)
    if counts := [f"{len(names)} {why} ({some(names)})" for why, names in skipped.items() if names]:
        tell(f"{folder}: skipped {', '.join(counts)}")
    if not found:
        raise LightningSepError(f"{folder}: holds no audio files")
    return found


def _distinct(recordings: Sequence[Recording]) -> list[Recording]:
    """Recordings that share a name also get their folder's name, then a number."""
    counts = Counter(recording.name.casefold() for recording in recordings)
    taken, named = {name for name, count in counts.items() if count == 1}, []
    for recording in recordings:
        name = recording.name
        if counts[name.casefold()] > 1:
            base = name = f"{recording.path.absolute().parent.name}_{name}"
            number = 1
            while name.casefold() in taken:
                number += 1
                name = f"{base}_{number}"
            taken.add(name.casefold())
        named.append(replace(recording, name=name))
    return named


def find_recordings(
    inputs: Sequence[Path],
    stems: Sequence[Path],
    split: str | None,
    chime: dict[str, Any] | None,
    track: int | None = None,
) -> list[Recording]:
    """Files, sets of channel files, the mixtures of corpora, and the audio in and below other folders."""
    files: list[Path] = []
    in_corpora: list[Recording] = []
    for path in inputs:
        if not path.is_dir():
            files.append(path)
        elif (found := _from_corpus(path, split, chime)) is not None:
            in_corpora += found
        else:
            files += _audio_below(path, stems)
    if (split or chime) and not in_corpora:
        raise LightningSepError("--split and data.chime choose from a corpus, and no input is the root of one")
    return _distinct(_from_files(list({file.resolve(): file for file in files}.values()), track) + in_corpora)
