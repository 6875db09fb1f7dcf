"""Looking through a whole corpus for everything that would stop or mislead a training run."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lightning_sep.audio import io
from lightning_sep.audio.convert import fit_length, resample
from lightning_sep.audio.io import AudioFile
from lightning_sep.data.corpus import Corpus, Track
from lightning_sep.data.layouts.chime import ChimeCorpus
from lightning_sep.data.layouts.chime_targets import NONE
from lightning_sep.data.layouts.listing import UNSPLIT, Entry
from lightning_sep.data.layouts.musdb import is_stem_file
from lightning_sep.data.opening import open_corpus
from lightning_sep.data.sums import MISMATCH
from lightning_sep.errors import LightningSepError
from lightning_sep.progress import progress

T = TypeVar("T")
_AT_REFERENCE = "the mixtures are an array's, and the sources are those at microphone reference=N, by default the first"


@dataclass
class Findings:
    """`errors` stop training or scoring; both cope with `warnings`, in the way that each says."""

    layout: str
    sources: list[str]
    tracks: dict[str, list[Track]] = field(default_factory=dict)  # the usable ones of each split
    counts: dict[str, int] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reading: list[str] = field(default_factory=list)  # see `Corpus.reading`

    def attempt(self, action: Callable[..., T], *arguments: object) -> T | None:
        try:
            return action(*arguments)
        except (LightningSepError, OSError) as error:
            self.errors.append(str(error))
            return None


def _label(file: AudioFile) -> str:
    return file.path.name + (f" stream {file.stream}" if is_stem_file(file.path) else "")


def _differences(files: list[AudioFile], at_reference: bool) -> Iterator[str]:
    def listed(describe: Callable[[AudioFile], object]) -> str:
        return ", ".join(f"{_label(file)} {describe(file)}" for file in files)

    if len({file.sample_rate for file in files}) > 1:
        yield f"unequal sample rates ({listed(lambda file: file.sample_rate)}); they are resampled"
    if len({file.channels for file in files}) > 1 and not at_reference:
        yield f"unequal channel counts ({listed(lambda file: file.channels)}); mono is copied to every channel"
    seconds = [file.length / file.sample_rate for file in files]
    if seconds and max(seconds) - min(seconds) > (1e-3 if all(file.seekable for file in files) else 0.1):
        lengths = listed(lambda file: f"{file.length / file.sample_rate:.3f} s")
        yield f"unequal lengths ({lengths}); the shorter are padded with silence"


def _listen(findings: Findings, place: str, stems: list[AudioFile], mixture: AudioFile | None) -> None:
    """Decode each file. `mixture` is given if it should be the sum of `stems`."""
    signed = [*((file, 1) for file in stems), *([(mixture, -1)] if mixture else [])]
    residual, energy, complete = np.zeros((1, 1), np.float32), 0.0, True
    for file, sign in signed:
        waveform, _ = findings.attempt(io.read, file) or (None, 0)
        if waveform is None:
            complete = False
            continue
        if not waveform.any():
            findings.warnings.append(f"{place}: {_label(file)} is silent; it trains as silence, and gets no scores")
        if mixture and (complete := complete and len({len(residual), len(waveform)} - {1}) < 2):
            waveform = fit_length(resample(waveform, file.sample_rate, mixture.sample_rate), mixture.length)
            residual, energy = residual + sign * waveform, float(np.square(waveform, dtype=float).mean())
    error = float(np.square(residual, dtype=float).mean())
    if mixture and complete and error > energy * MISMATCH:
        findings.warnings.append(
            f"{place}: the mixture is not the sum of the stems (they differ by "
            f"{10 * np.log10(error / (energy + 1e-30)):.0f} dB of it); training uses the sum, and scoring the file"
        )


def _check_entry(findings: Findings, corpus: Corpus, entry: Entry, listen: bool) -> Track | None:
    """Every file is looked at, although the first fault would stop `Corpus.track`."""
    before = len(findings.errors)
    findings.errors += [*entry.problems, *corpus.stem_problems(entry)]
    files = [file for name in entry.files for file in findings.attempt(entry.probe, name) or []]
    track = findings.attempt(corpus.track, entry) if len(findings.errors) == before else None
    at_reference = bool(track and track.at_reference)
    findings.warnings += [f"{entry.path}: {problem}" for problem in _differences(files, at_reference)]
    if at_reference and _AT_REFERENCE not in findings.reading:
        findings.reading.append(_AT_REFERENCE)
    if listen and track and track.mixture and not at_reference and all(corpus.groups.values()):
        _listen(findings, str(entry.path), track.files, track.mixture)
    elif listen:
        _listen(findings, str(entry.path), files, None)
    return track if len(findings.errors) == before else None


def _check_utterances(findings: Findings, corpus: ChimeCorpus, split: str, listen: bool) -> Iterator[Track]:
    for place in progress(corpus.places_in(split), f"Checking {split}"):
        if track := findings.attempt(corpus.utterance, place):
            if listen:
                _listen(findings, f"{place.folder}/{place.id}", [corpus.mixture(place)], None)
            if track.ground_truth == NONE:
                findings.warnings.append(f"{place.folder}/{place.id}: no ground truth; it is left out of training")
            yield track


def _check_splits(findings: Findings, root: Path, excerpt_seconds: float) -> None:
    training = findings.tracks.get("train", findings.tracks.get(UNSPLIT))
    if training is None:
        findings.warnings.append(f"{root}: no train split, so it can be scored but not trained on")
    elif "valid" not in findings.tracks:
        findings.warnings.append(f"{root}: no validation split; a fifth of the training audio is set aside")
    for track in training or []:
        if track.duration < excerpt_seconds and findings.layout != "chime3":
            findings.warnings.append(
                f"{track.name}: at {track.duration:.2f} s it is shorter than an excerpt of {excerpt_seconds:g} s; "
                "it is padded with silence"
            )
    tracks = [track for found in findings.tracks.values() for track in found]
    for name, count in Counter(track.name for track in tracks).items():
        if count > 1:
            findings.warnings.append(f"{name}: is in {count} splits, so its scores may flatter a model")
    channels = Counter(track.channels for track in tracks if track.channels > 1)
    advice = "choose data.chime.microphones" if findings.layout == "chime3" else "convert it, or set data.channels=1"
    for track in tracks if len(channels) > 1 else []:
        if track.channels not in (1, usual := channels.most_common(1)[0][0]):
            findings.errors.append(f"{track.name}: has {track.channels} channels, most tracks {usual}; {advice}")
    for file in (file for track in tracks for file in track.files_with_mixture if len(channels) == 1):
        if file.channels not in (1, *channels):
            findings.errors.append(f"{file.path}: has {file.channels} channels, expected {max(channels)} or mono")


def check_corpus(root: Any, excerpt_seconds: float = 3.0, listen: bool = True, **settings: Any) -> Findings:
    """Without `listen` only headers are read, which misses silence, NaN and wrong mixtures.

    `settings` are `open_corpus`'s.
    """
    corpus = open_corpus(root, **settings, strict=False)
    findings = Findings(corpus.layout, corpus.sources, warnings=corpus.doubts, reading=corpus.reading())
    for split in corpus.splits:
        if isinstance(corpus, ChimeCorpus):
            found: list[Track | None] = list(_check_utterances(findings, corpus, split, listen))
        else:
            entries = progress(corpus.entries(split), f"Checking {split}")
            found = [_check_entry(findings, corpus, entry, listen) for entry in entries]
        findings.counts[split], findings.tracks[split] = (
            len(corpus.names(split) if isinstance(corpus, ChimeCorpus) else found),
            list(filter(None, found)),
        )
    if (doubt := corpus.remainder_doubt()) and not (listen and sum("not the sum" in w for w in findings.warnings) < 2):
        findings.warnings.append(doubt)  # a fault of one track has been named already
    _check_splits(findings, root if isinstance(root, Path) else corpus.root, excerpt_seconds)
    findings.errors = list(dict.fromkeys(findings.errors))
    return findings
