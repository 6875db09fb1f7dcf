"""A corpus as splits of tracks, each with the same sources."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_sep.audio import io
from lightning_sep.audio.convert import fit_channels, fit_length, resample
from lightning_sep.audio.io import AudioFile
from lightning_sep.data.grouping import Grouping, common_stems, resolve_groups
from lightning_sep.data.layouts.detection import list_folder
from lightning_sep.data.layouts.listing import MIXTURE, SPLIT_NAMES, Entry
from lightning_sep.data.layouts.musdb import is_stem_file, list_musdb
from lightning_sep.errors import LightningSepError, unknown
from lightning_sep.files import read_text

TRANSCRIPT = "transcript.txt"  # in a track's folder
Source = tuple[tuple[AudioFile, float], ...]  # files and their signs: a group adds, a remainder subtracts


@dataclass(frozen=True)
class Track:
    """A song, or `duration` seconds of one from `start`. Without a `mixture` file, that is the sum of the sources."""

    name: str
    sources: dict[str, Source]
    mixture: AudioFile | None
    start: float
    duration: float
    ground_truth: str = "stems"  # where the sources come from. With none, they have no files and load as silence
    transcript: str | None = None
    microphones: tuple[int, ...] = ()  # the number of each channel, if they are not 1, 2, ...
    reference: int = 1  # the microphone at which single-channel scores are taken

    def prepare(self) -> None:
        """Make the files of sources that a corpus does not ship."""

    def context(self) -> np.ndarray:
        """What the microphones heard just before, (channel, sample), if that is known and was asked for."""
        return np.zeros((self.channels, 0), np.float32)

    def channel_of(self, microphone: int | None = None) -> int:
        """The index of a microphone; by default of the reference, or of the first if the reference is absent."""
        present = self.microphones or tuple(range(1, self.channels + 1))
        if microphone is not None and microphone not in present:
            raise LightningSepError(f"{self.name}: has no channel {microphone}, only {', '.join(map(str, present))}")
        wanted = microphone or self.reference
        return present.index(wanted) if wanted in present else 0

    @property
    def files(self) -> list[AudioFile]:
        """The files of the sources."""
        return list(dict.fromkeys(file for source in self.sources.values() for file, _ in source))

    @property
    def files_with_mixture(self) -> list[AudioFile]:
        return [*self.files, self.mixture] if self.mixture else self.files

    @property
    def paths(self) -> list[Path]:
        """The corpus's files on which the audio depends."""
        return [path for file in self.files_with_mixture for path in file.paths]

    @property
    def exact(self) -> bool:
        """Whether the sources are the true ones."""
        return bool(self.files)

    @property
    def sample_rate(self) -> int:
        return max(file.sample_rate for file in self.files or self.files_with_mixture)

    @property
    def channels(self) -> int:
        return max(file.channels for file in self.files or self.files_with_mixture)

    def part(self, start: float, duration: float) -> "Track":
        return replace(self, start=self.start + start, duration=duration)

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole song at its own rate: the mixture (channel, sample) and the sources (source, channel, sample)."""
        self.prepare()
        decoded = {}
        for file in dict.fromkeys(self.files_with_mixture):
            waveform = io.check_finite(file.path, io.decode(file))
            if is_stem_file(file.path):  # to 16 bits, as musdb does: published scores depend on it
                waveform = np.clip(np.round(waveform * 32768), -32768, 32767) / 32768
            decoded[file] = fit_channels(resample(waveform, file.sample_rate, self.sample_rate), self.channels)
        length = max(decoded[file].shape[-1] for file in self.files or self.files_with_mixture)
        sources = np.zeros((len(self.sources), self.channels, length), np.float32)
        for total, source in zip(sources, self.sources.values(), strict=True):
            for file, sign in source:
                total += sign * fit_length(decoded[file], length)
        return fit_length(decoded[self.mixture], length) if self.mixture else sources.sum(axis=0), sources


class Corpus:
    """A folder in a known layout, or a `musdb.DB`. `sources` groups the stems; see `resolve_groups`.

    Unless it is `strict`, faults in the listing are left in the entries' `problems`.
    """

    def __init__(self, root: Any, sources: Grouping = None, strict: bool = True) -> None:
        if isinstance(root, str | os.PathLike):
            listing = list_folder(Path(root).expanduser())
        elif hasattr(root, "tracks") and hasattr(root, "is_wav"):  # importing musdb to check would need ffmpeg
            listing = list_musdb(root)
        else:
            raise LightningSepError(f"a corpus is a folder or a musdb.DB, got {root!r}")
        self.root, self.layout, self._entries = listing.root, listing.layout, listing.splits
        entries = [entry for entries in self._entries.values() for entry in entries]
        for problem in (problem for entry in entries if strict for problem in entry.problems):
            raise LightningSepError(problem)
        self.stems = common_stems([entry for entry in entries if entry.files])
        if not self.stems:
            raise LightningSepError(f"{self.root}: the tracks have no stems in common; expected <track>/<source>.<ext>")
        self._chosen = sources is not None
        try:
            self.groups = resolve_groups(self.stems, sources)
        except LightningSepError as error:
            raise LightningSepError(f"{self.root}: {error}") from None

    @property
    def sources(self) -> list[str]:
        return list(self.groups)

    @property
    def splits(self) -> list[str]:
        return [split for split, entries in self._entries.items() if entries]

    def split_name(self, split: str) -> str:
        """The corpus's name for a split that may be given as on disk, like DSD100's "Dev"."""
        name = "train" if (self.layout, split.lower()) == ("dsd100", "dev") else SPLIT_NAMES.get(split.lower(), split)
        if name not in self.splits:
            raise LightningSepError(f"{self.root}: {unknown('split', split, self.splits)}")
        return name

    def entries(self, split: str) -> list[Entry]:
        return self._entries[self.split_name(split)]

    def names(self, split: str) -> list[str]:
        return [entry.name for entry in self.entries(split)]

    def tracks(self, split: str) -> list[Track]:
        """The tracks of a split, by name. Reads every file's header, so a missing or broken stem is found now."""
        return [self.track(entry) for entry in self.entries(split)]

    def _stems_of(self, entry: Entry) -> tuple[dict[str, tuple[Path, int]], list[str], list[str]]:
        """Its files by name in lower case, the stems in use, and the names of its other stems."""
        present = {name.casefold(): place for name, place in entry.files.items()}
        used = [stem for group in self.groups.values() for stem in group]
        return present, used, sorted(present.keys() - {stem.casefold() for stem in used} - {MIXTURE})

    def stem_problems(self, entry: Entry) -> Iterator[str]:
        """The stems that it lacks, and those that only it has."""
        present, used, unused = self._stems_of(entry)
        for stem in used if entry.path.exists() else []:
            if stem.casefold() not in present:
                yield f"{entry.path}: no '{stem}' stem; expected audio files named {', '.join(used)}"
        for stem in [] if self._chosen else unused:
            yield (
                f"{present[stem][0]}: most tracks have no such stem; remove it, or choose the sources "
                f"with data.sources=[{','.join(used)}]"
            )

    def track(self, entry: Entry) -> Track:
        for problem in self.stem_problems(entry):
            raise LightningSepError(problem)
        present, used, unused = self._stems_of(entry)
        files = {stem: io.probe(*present[stem.casefold()]) for stem in used}
        mixture = io.probe(*present[MIXTURE]) if MIXTURE in present else None
        sources: dict[str, Source] = {}
        for name, group in self.groups.items():
            if group:
                sources[name] = tuple((files[stem], 1.0) for stem in group)
            elif mixture:
                sources[name] = ((mixture, 1.0), *((file, -1.0) for file in files.values()))
            else:
                raise LightningSepError(
                    f"{entry.path}: holds only {', '.join(used)}; expected '{name}' or a mixture too"
                )
        duration = max((file.length / file.sample_rate for file in files.values()), default=0)
        if duration == 0:
            raise LightningSepError(f"{entry.path}: the stems hold no samples")
        # A mixture file would contain the stems that were left out.
        mixture = None if unused and all(self.groups.values()) else mixture
        text = entry.path / TRANSCRIPT
        transcript = " ".join(read_text(text).split()) if text.is_file() else None
        return Track(entry.name, sources, mixture, 0.0, duration, transcript=transcript)
