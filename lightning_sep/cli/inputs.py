"""What `separate` was given, as recordings with distinct names."""

import glob
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lightning_sep.audio import io
from lightning_sep.data.chime import ChimeCorpus, open_corpus
from lightning_sep.data.chime_layout import Channels, Place, channel_sets, find_data
from lightning_sep.data.corpus import Corpus, Track
from lightning_sep.data.layouts import is_stem_file
from lightning_sep.errors import LightningSepError

Audio = tuple[np.ndarray, int, int]  # (channel, sample), its rate, and how many of its first samples are context


@dataclass(frozen=True)
class Recording:
    """`path` names it in messages. `kaldi_folder` and `kaldi_name` are known for CHiME's utterances."""

    path: Path
    name: str
    read: Callable[[], Audio]
    kaldi_folder: str = ""
    kaldi_name: str = ""


def _read_file(path: Path) -> Audio:
    return *io.read(path), 0


def _read_channels(paths: Sequence[Path]) -> Audio:
    return *io.read(io.probe_channels(paths)), 0


def _read_track(track: Track) -> Audio:
    return track.load()[0], track.sample_rate, 0


def _read_utterance(corpus: ChimeCorpus, place: Place) -> Audio:
    mixture, rate = io.read(corpus.mixture(place))
    context = corpus.utterance(place).context() if corpus.selection.context_seconds else mixture[:, :0]
    return np.concatenate([context, mixture], axis=1), rate, context.shape[1]


def _file(path: Path) -> Recording:
    name = re.sub(r"(?i)(?<=.)\.stem$", "", path.stem)
    return Recording(path, name if name.strip(".") else path.name, partial(_read_file, path))


def _from_files(paths: Sequence[Path]) -> list[Recording]:
    """`<name>.CH1.wav` and its like are one recording, without the headset's CH0. One alone brings its siblings."""
    sets: dict[Path, Channels] = channel_sets(filter(Path.is_file, paths))
    found = [_file(path) for path in paths if not any(channel_sets([path]).keys() & sets.keys())]
    for name, channels in sets.items():
        if len(channels) == 1 and 0 not in channels:
            channels = channel_sets(name.parent.glob(f"{glob.escape(name.name.partition('.')[0])}.*"))[name]
        files = [path for number, path in channels.items() if number]
        found += (
            [Recording(name, name.name, partial(_read_channels, files))]
            if files[1:]
            else map(_file, files or channels.values())
        )
    return found


def _music_corpus(root: Path) -> Corpus | None:
    """A corpus only if it has splits: a folder of albums would pass for a folder of tracks."""
    try:
        corpus = Corpus(root)
        tracks = [track for split in corpus.splits for track in corpus.tracks(split)]
    except LightningSepError:
        return None
    in_containers = any(is_stem_file(track.files[0].path) for track in tracks)
    return corpus if "all" not in corpus.splits and not in_containers else None


def _from_corpus(root: Path, split: str | None, chime: dict[str, Any] | None) -> list[Recording] | None:
    corpus = open_corpus(root, chime=chime) if find_data(root) else _music_corpus(root)
    if corpus is None:
        return None
    splits = [split] if split else corpus.splits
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


def _audio_below(folder: Path, out: Path) -> list[Path]:
    """Except earlier results."""
    results = out.resolve()
    inside = results != folder.resolve() and results.is_relative_to(folder.resolve())
    found = [
        path
        for path in sorted(folder.rglob("*"))
        if io.is_audio(path) and not (inside and path.resolve().is_relative_to(results))
    ]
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
    inputs: Sequence[Path], out: Path, split: str | None, chime: dict[str, Any] | None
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
            files += _audio_below(path, out)
    if (split or chime) and not in_corpora:
        raise LightningSepError("--split and data.chime choose from a corpus, and no input is the root of one")
    if chime and not any(recording.kaldi_folder for recording in in_corpora):
        raise LightningSepError("data.chime is for the CHiME layout, and no input has it")
    return _distinct(_from_files(list({file.resolve(): file for file in files}.values())) + in_corpora)
