"""Scoring a system track by track. Each track is saved when it is done, so an interrupted run continues."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from lightning_sep.audio.channels import as_channels
from lightning_sep.data.corpus import Track
from lightning_sep.data.download import require_ffmpeg
from lightning_sep.data.grouping import Grouping
from lightning_sep.data.layouts.chime import Selection
from lightning_sep.data.layouts.listing import UNSPLIT
from lightning_sep.data.opening import open_corpus
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.evaluation import examples
from lightning_sep.evaluation.overlap import dsd100_number
from lightning_sep.evaluation.results import Results, TrackScores, claim_folder
from lightning_sep.evaluation.scoring import TrackScorer
from lightning_sep.evaluation.selection import doubts, fingerprint, groupings_for, in_any_order, matched, with_channels
from lightning_sep.evaluation.speech import SpeechScorer
from lightning_sep.evaluation.systems import Estimates, Model, System
from lightning_sep.metrics.protocol import METRICS, Metric, Protocol, get_protocol
from lightning_sep.metrics.speech import DEFAULT_RECOGNIZER, SPEECH_METRICS, SpeechMetric
from lightning_sep.progress import progress
from lightning_sep.ranks import Ranks
from lightning_sep.settings import NonNegative, check_value

_FAR_BETTER = 3.0  # dB of mean SDR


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
        permute: match each track's estimates to its references in the order with the best mean SDR.
        reading: `layout`, `missing` and `channel_stems`, as for training.
        block_seconds: a model separates this much at a time, as `separate` does; 0 is a whole track.
        channels: take only these of the mixtures and references, as `--channels` does.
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
        permute: bool = False,
        reading: dict[str, Any] | None = None,
        block_seconds: float | None = None,
        channels: str | Sequence[int] | None = None,
    ) -> None:
        protocol = get_protocol(protocol)
        chosen = {check_value("metric", metric, Literal[Metric, SpeechMetric]) for metric in metrics} | {"sdr"}
        if steps and not isinstance(system, Model):
            raise LightningSepError("only a model has steps to report")
        if block_seconds is not None:
            if not isinstance(system, Model):
                raise LightningSepError("--block-seconds is for a model; the anchors take whole tracks")
            system = copy.copy(system)
            system.block_seconds = check_value("block seconds", block_seconds, NonNegative)
        if use_museval:
            require_ffmpeg("museval")
        spoken = [metric for metric in SPEECH_METRICS if metric in chosen]
        self._speech = SpeechScorer(spoken, recognizer, device) if spoken else None

        corpus = open_corpus(references, None, chime, **reading or {})
        split = corpus.split_name(split or (corpus.splits[0] if len(corpus.splits) == 1 else "test"))
        names = [name for name in corpus.names(split) if dsd100_number(name) not in protocol.excluded]
        if not names:
            raise LightningSepError(f"{corpus.root}: the protocol excludes every track")
        if isinstance(system, Model):
            system, sources = matched(system, corpus, sources)
        self.system, self.steps, self.channel = system, steps, channel
        given = system.sources(names, split)
        if permute and sources is None and (renamed := in_any_order(system, given, corpus)):
            self.system = system = renamed
            given = corpus.sources
        corpora = [corpus.grouped(grouping) for grouping in groupings_for(corpus, system, given, sources)]
        by_name = [{track.name: track for track in grouped.tracks(split)} for grouped in corpora]
        # The grouping decides which tracks lack a stem, and which files of pools are mixed.
        kept = [name for name in by_name[0] if all(name in tracks for tracks in by_name)]
        if names != (names := [name for name in kept if dsd100_number(name) not in protocol.excluded]):
            system.sources(names, split)
        if numbers := as_channels(channels):
            by_name = [{name: with_channels(tracks[name], numbers) for name in names} for tracks in by_name]
        at_reference = any(track.at_reference for track in by_name[0].values())
        if at_reference and numbers and not channel and 1 not in numbers:
            raise LightningSepError(
                "--channels leaves out microphone 1; say with --channel which the references are of"
            )
        if isinstance(system, Estimates):
            system.takes_mono = channel is not None or at_reference
        if at_reference or not system.adds_up:
            chain = system.separator if isinstance(system, Model) else None
            own = chain and (chain.microphone if chain.passes_one_channel else chain.reference)
            if own and channel not in (None, own) and not system.adds_up:
                raise LightningSepError(f"--channel {channel}: the model gives its signals at reference={own}")
            self.channel = channel = channel or own or by_name[0][names[0]].reference
            by_name = [{name: replace(tracks[name], reference=channel) for name in names} for tracks in by_name]
        self._views = {name: [tracks[name] for tracks in by_name] for name in names}
        self._fingerprints = {name: self._fingerprint(views) for name, views in self._views.items()}
        self._examples = examples.choose_tracks(names, example_count)

        selection = getattr(corpus, "selection", Selection())
        extras = {
            "speech": self._speech and self._speech.setup(),
            "channel": channel,
            "channels": list(numbers or ()),
            "microphones": selection.microphones,
            "context": selection.context_seconds,
            "permute": permute,
            "reading": {key: value for key, value in (reading or {}).items() if value not in (None, "error")},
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
                **({} if (blocks := getattr(system, "block_seconds", None)) is None else {"block length": blocks}),
            },
            notes=[
                *corpus.doubts,
                *doubts([v[0] for v in self._views.values()], system, protocol, chosen, use_museval),
            ],
        )
        self._scorer = TrackScorer(system, self.results, self._speech, use_museval, steps, channel, permute)

    def _fingerprint(self, views: Sequence[Track]) -> str:
        """Earlier releases separated every track whole, so their scores still hold for those of one block."""
        found = fingerprint([path for view in views for path in view.paths + self.system.files(view)])
        return found + "-blocks" * (isinstance(self.system, Model) and self.system.is_in_blocks(views[0]))

    def run(self, overwrite: bool = False, ranks: Ranks | None = None) -> dict[str, LightningSepError]:
        """Fill `results`. Returns the tracks that could not be scored, with the reason; the rest are scored.

        With `ranks`, all of them call it and share the tracks.
        """
        results, ranks = self.results, ranks or Ranks()
        if self._speech and "wer" in self._speech.metrics:
            ranks.together(lambda: self._speech and self._speech.recognizer)  # a wrong name must not be recorded
        left = ranks.by_first(lambda: self._begin(overwrite))
        # The longest first, so that dealing them out in turn is fair.
        left = sorted(left, key=lambda name: -self._views[name][0].duration) if ranks.count > 1 else left
        own = left[ranks.rank :: ranks.count]
        names = progress(own, "Scoring") if ranks.rank == 0 else own
        # Handed over, because a network file system may show the first rank a new file only a minute later.
        parts = ranks.gather(ranks.together(lambda: {name: self._score(name) for name in names}))
        found, failures = {name: each for part in parts for name, each in part.items()}, {}
        for name in results.track_names:
            if isinstance(scores := found.get(name), LightningSepError):
                failures[name] = scores
            elif scores or ranks.rank == 0:
                results.tracks[name] = scores or TrackScores.read(results.track_path(name))
        return failures

    def order_hint(self) -> str | None:
        """If many of the scored tracks would do far better with their estimates in another order."""
        gains = [scores.order_gain for scores in self.results.tracks.values() if scores.order_gain > _FAR_BETTER]
        if not gains or 10 * len(gains) < len(self.results.tracks):
            return None
        return (
            f"{len(gains)} of {len(self.results.tracks)} tracks would score about {sum(gains) / len(gains):.0f} dB "
            "more with the estimates in another order; if the sources have no fixed order, use --permute"
        )

    def _begin(self, overwrite: bool) -> list[str]:
        """Returns the tracks that are left to score."""
        claim_folder(self.results, overwrite)
        for note in self.results.notes:
            warn(note)
        return [name for name in self.results.track_names if not self._is_done(name)]

    def _score(self, name: str) -> TrackScores | LightningSepError:
        path = self.results.track_path(name)
        path.unlink(missing_ok=True)
        try:
            scores = self._scorer.score(self._views[name], self._fingerprints[name], name in self._examples)
            scores.write(path, self.results.protocol, self._views[name][0].duration)
        except LightningSepError as error:
            return error
        return TrackScores.read(path)

    def _is_done(self, name: str) -> bool:
        if name in self._examples and not examples.clip_path(self.results.example_folder(name), "mixture").exists():
            return False
        with contextlib.suppress(FileNotFoundError, LightningSepError):
            saved = TrackScores.read(self.results.track_path(name))
            return saved.fingerprint == self._fingerprints[name] and (bool(saved.steps) or not self.steps)
        return False
