"""Scoring a system track by track. Each track is saved when it is done, so an interrupted run continues."""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lightning_sep.data.corpus import Corpus, Track
from lightning_sep.data.download import require_ffmpeg
from lightning_sep.data.grouping import Grouping
from lightning_sep.data.layouts.chime import Selection, open_corpus
from lightning_sep.data.layouts.listing import UNSPLIT, is_stem_file
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.evaluation import examples
from lightning_sep.evaluation.museval_scorer import score_with_museval
from lightning_sep.evaluation.overlap import dsd100_number, heard_in_training
from lightning_sep.evaluation.results import MANIFEST, Results, TrackScores
from lightning_sep.evaluation.speech import SpeechScorer
from lightning_sep.evaluation.systems import Model, System
from lightning_sep.metrics.protocol import METRICS, Metric, Protocol, get_protocol
from lightning_sep.metrics.ratios import si_sdr, track_sdr
from lightning_sep.metrics.speech import DEFAULT_RECOGNIZER, SPEECH_METRICS, SpeechMetric
from lightning_sep.progress import progress
from lightning_sep.separation.downmix import speech_index
from lightning_sep.settings import check_value

_TWO_SOURCES = ["vocals", "accompaniment"]


def _groupings(corpus: Corpus, system: System, given: list[str] | None, wanted: Grouping) -> list[Grouping]:
    """The sets of sources that are scored together. A source in several keeps the scores of the last."""
    if isinstance(wanted, dict) and isinstance(system, Model) and given:
        if wanted.keys() != set(given):
            raise LightningSepError(f"sources: the model gives {', '.join(given)}, not {', '.join(wanted)}")
        return [{name: wanted[name] for name in given}]
    if isinstance(system, Model) or wanted is not None or given is None:
        return [given if isinstance(system, Model) else wanted]
    names, stems = {name.casefold() for name in given}, {stem.casefold() for stem in corpus.sources}
    if names >= set(_TWO_SOURCES) and "vocals" in stems and "accompaniment" not in stems:
        return [None, _TWO_SOURCES] if names >= stems else [_TWO_SOURCES]  # museval's second, two-source run
    return [None]


def _fingerprint(paths: Sequence[Path]) -> str:
    states = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    return hashlib.sha256(repr(states).encode()).hexdigest()[:16]


def _ground_truth_notes(tracks: Sequence[Track], needs_transcripts: bool) -> list[str]:
    notes = []
    if not all(track.exact for track in tracks):
        kinds = Counter(track.ground_truth for track in tracks)
        listed = "; ".join(f"{kind}: {count}" for kind, count in kinds.items())
        notes.append(f"not every track has true images, so some scores are approximate or undefined ({listed})")
    if needs_transcripts and (lacking := sum(track.transcript is None for track in tracks)):
        notes.append(f"{lacking} of {len(tracks)} tracks have no transcript, and are left out of the word error rate")
    return notes


class Evaluation:
    """Checks everything that can be checked when constructed; `run` does the scoring.

    Args:
        references: a corpus root or a `musdb.DB`.
        split: by default the test split, or the only one.
        sources: a grouping of the corpus's stems; by default the one that the system's sources imply.
        steps: also score a model after each spatial update and refiner.
        example_count: the number of tracks of which clips are kept for the report.
        chime: what to take of a CHiME corpus. With context, a model separates that too, and it is cut off again.
        channel: score the images at this microphone only.
        recognizer, device: the Whisper model for the `wer` metric, and where it runs.
    """

    def __init__(
        self,
        system: System,
        references: Any,
        out: str | Path,
        split: str | None = None,
        protocol: str | Protocol = "v4",
        metrics: Sequence[str] = METRICS,
        sources: Grouping = None,
        steps: bool = False,
        use_museval: bool = False,
        example_count: int = 3,
        name: str | None = None,
        chime: Selection | dict[str, Any] | None = None,
        channel: int | None = None,
        recognizer: str = DEFAULT_RECOGNIZER,
        device: str = "cpu",
    ) -> None:
        protocol = get_protocol(protocol)
        chosen = {check_value("metric", metric, Literal[Metric, SpeechMetric]) for metric in metrics} | {"sdr"}
        if steps and not isinstance(system, Model):
            raise LightningSepError("only a model has steps to report")
        if use_museval:
            require_ffmpeg("museval")
        self.system, self.steps, self.channel = system, steps, channel
        spoken = [metric for metric in SPEECH_METRICS if metric in chosen]
        self._speech = SpeechScorer(spoken, recognizer, device) if spoken else None
        self._scorer = partial(score_with_museval, protocol) if use_museval else protocol.score

        corpus = open_corpus(references, None, chime)
        split = corpus.split_name(split or (corpus.splits[0] if len(corpus.splits) == 1 else "test"))
        names = [name for name in corpus.names(split) if dsd100_number(name) not in protocol.excluded]
        if not names:
            raise LightningSepError(f"{corpus.root}: the protocol excludes every track")
        groupings = _groupings(corpus, system, system.sources(names, split), sources)
        corpora = [open_corpus(references, grouping, chime) for grouping in groupings]
        by_name = [{track.name: track for track in grouped.tracks(split)} for grouped in corpora]
        self._views = {name: [tracks[name] for tracks in by_name] for name in names}
        self._fingerprints = {
            name: _fingerprint([path for view in views for path in self._paths(view)])
            for name, views in self._views.items()
        }
        self._examples = examples.choose_tracks(names, example_count)

        tracks = [views[0] for views in self._views.values()]
        notes = _ground_truth_notes(tracks, "wer" in chosen)
        if heard := heard_in_training(names, system.training_tracks):
            listed = "; ".join(heard[:3]) + ("; ..." if len(heard) > 3 else "")
            notes.append(f"the model was trained on {len(heard)} of these {len(names)} tracks ({listed})")
        files = [file for views in self._views.values() for file in views[0].files]
        lossy = any(not file.seekable and not is_stem_file(file.path) for file in files)
        if lossy and chosen & {"isr", "sir", "sar"} and protocol.version == "v4" and not protocol.round_references:
            notes.append(
                "the references are lossily compressed, which makes ISR, SIR and SAR unreliable, as in museval; "
                "--round-references mends that. SDR is not affected"
            )
        selection = getattr(corpus, "selection", Selection())
        extras = {
            "speech": self._speech and self._speech.setup(),
            "channel": channel,
            "microphones": selection.microphones,
            "context": selection.context_seconds,
        }
        self.results = Results(
            folder=Path(out),
            name=name or system.name,
            split="test" if split == UNSPLIT else split,  # where museval's EvalStore looks
            protocol=protocol,
            metrics=[metric for metric in METRICS if metric in chosen],
            sources=list(dict.fromkeys(source for grouped in corpora for source in grouped.sources)),
            track_names=names,
            setup={
                "system": system.identity(),
                "stems": {source: list(stems) for grouped in corpora for source, stems in grouped.groups.items()},
                "scorer": "museval" if use_museval else "lightning-sep",
                **{key: value for key, value in extras.items() if value},
            },
            notes=notes,
        )

    def _paths(self, track: Track) -> list[Path]:
        return track.paths + self.system.files(track)

    def run(self, overwrite: bool = False) -> dict[str, LightningSepError]:
        """Fill `results`. Returns the tracks that could not be scored, with the reason; the rest are scored."""
        results, failures = self.results, {}
        if self._speech and "wer" in self._speech.metrics:
            _ = self._speech.recognizer  # a wrong name must fail before it is recorded
        self._claim_folder(overwrite)
        for note in results.notes:
            warn(note)
        for name in progress(results.track_names, "Scoring"):
            path = results.track_path(name)
            if not self._is_done(name):
                path.unlink(missing_ok=True)
                try:
                    self._score_track(name).write(path, results.protocol, self._views[name][0].duration)
                except LightningSepError as error:
                    failures[name] = error
                    continue
            results.tracks[name] = TrackScores.read(path)
        return failures

    def _claim_folder(self, overwrite: bool) -> None:
        results = self.results
        if (results.folder / MANIFEST).exists():
            earlier = Results.open(results.folder)
            before, now = ({**found.manifest(), **found.setup} for found in (earlier, results))
            keys = (
                "system",
                "split",
                "protocol",
                "metrics",
                "stems",
                "scorer",
                "speech",
                "channel",
                "microphones",
                "context",
            )
            changed = [key for key in keys if before.get(key) != now.get(key)]
            changed += ["set of tracks"] if set(earlier.track_names) - set(results.track_names) else []
            if changed and not overwrite:
                raise LightningSepError(
                    f"{results.folder}: holds results with another {' and '.join(changed)}; "
                    "use --overwrite or another --out"
                )
            for name in earlier.track_names if overwrite else []:
                for path in [earlier.track_path(name), *earlier.example_folder(name).glob("*.flac")]:
                    if path.resolve().is_relative_to(results.folder.resolve()):
                        path.unlink(missing_ok=True)
        elif not overwrite:
            for path in filter(Path.exists, map(results.track_path, results.track_names)):
                raise LightningSepError(f"{path}: already exists; use --overwrite or another --out")
        results.write_manifest()

    def _is_done(self, name: str) -> bool:
        if name in self._examples and not examples.clip_path(self.results.example_folder(name), "mixture").exists():
            return False
        with contextlib.suppress(FileNotFoundError, LightningSepError):
            saved = TrackScores.read(self.results.track_path(name))
            return saved.fingerprint == self._fingerprints[name] and (bool(saved.steps) or not self.steps)
        return False

    def _heard(self, track: Track, mixture: np.ndarray) -> np.ndarray:
        context = track.context()
        return np.concatenate([context, mixture], axis=1) if context.size else mixture

    def _estimate(self, track: Track, mixture: np.ndarray, references: np.ndarray) -> np.ndarray:
        if self.system.needs_references and not track.files:
            raise LightningSepError(f"{track.name}: has no ground truth, which an oracle needs")
        heard = self._heard(track, mixture) if isinstance(self.system, Model) else mixture
        return self.system.estimate(track, heard, references)[..., -mixture.shape[-1] :]

    def _score_track(self, name: str) -> TrackScores:
        results, scores = self.results, TrackScores(fingerprint=self._fingerprints[name])
        for track in self._views[name]:
            mixture, references = track.load()
            sources, rate = list(track.sources), track.sample_rate
            estimates = self._estimate(track, mixture, references)
            scores.ground_truth = track.ground_truth
            if self._speech:
                index = speech_index(sources)
                clean = references[index, track.channel_of()] if track.files else None
                scores.speech = self._speech.score(track, self.system.mono(track, mixture, estimates[index]), clean)
            scored = slice(None) if self.channel is None else [track.channel_of(self.channel)]
            references, estimates = references[:, scored], estimates[:, scored]
            found = self._scorer(references, estimates, rate, results.metrics)
            whole = {"track_sdr": track_sdr(references, estimates), "si_sdr": si_sdr(references, estimates)}
            for index, source in enumerate(sources):
                scores.windows[source] = {metric: values[index] for metric, values in found.items()}
                scores.whole[source] = {metric: float(values[index]) for metric, values in whole.items()}
                if track.files and not references[index].any():
                    warn(f"{name}: the reference for '{source}' is silent, so its scores are undefined")
            if name in self._examples:
                examples.write_clips(
                    results.example_folder(name), sources, mixture[scored], references, estimates, rate
                )
            for iteration, update, stems in self.system.trace(track, self._heard(track, mixture)) if self.steps else []:
                stems = stems[:, scored, -mixture.shape[-1] :]
                step = self._summarise(self._scorer(references, stems, rate, results.metrics), sources)
                scores.steps.append({"iteration": iteration, "update": update, "scores": step})
        return scores

    def _summarise(self, found: dict[str, np.ndarray], sources: Sequence[str]) -> dict[str, dict[str, float]]:
        aggregate = self.results.protocol.aggregate
        return {
            source: {metric: float(aggregate(values[index])) for metric, values in found.items()}
            for index, source in enumerate(sources)
        }
