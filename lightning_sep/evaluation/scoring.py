"""One track's scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch

from lightning_sep.data.corpus import Track
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.evaluation import examples
from lightning_sep.evaluation.museval_scorer import score_with_museval
from lightning_sep.evaluation.results import Results, TrackScores
from lightning_sep.evaluation.speech import SpeechScorer
from lightning_sep.evaluation.systems import Model, System
from lightning_sep.inference.downmix import speech_index
from lightning_sep.metrics.permutation import best_order, log_error, unlikeness
from lightning_sep.metrics.projection import Factors
from lightning_sep.metrics.ratios import si_sdr, track_sdr


def _order(references: np.ndarray, estimates: np.ndarray, among: list[int] | None) -> np.ndarray | None:
    """Of the estimates, with the best mean SDR, or SI-SDR if only those `among` may move. None if they have it."""
    pair = [torch.from_numpy(np.ascontiguousarray(each)).flatten(1) for each in (estimates, references)]
    if not references.any() or pair[0].shape != pair[1].shape:
        return None
    products = sum(
        (part := torch.cat(both).double()) @ part.T for both in zip(*(p.split(2**16, 1) for p in pair), strict=True)
    )
    # Points that lie as far apart as the signals do, so that the search need not go through the samples again.
    values, vectors = torch.linalg.eigh(torch.as_tensor(products).nan_to_num(0, 0, 0))
    order = best_order(
        *(vectors * values.relu().sqrt())[None].chunk(2, dim=1), unlikeness if among else log_error, among
    )[0].numpy()
    return None if (order == np.arange(len(order))).all() else order


def _whole_scores(references: np.ndarray, estimates: np.ndarray, mixture: np.ndarray) -> dict[str, torch.Tensor]:
    """SDR and SI-SDR, (source,), and by how much each is above the mixture's."""
    scores = {"track_sdr": track_sdr(references, estimates), "si_sdr": si_sdr(references, estimates)}
    for (metric, own), measure in zip(list(scores.items()), (track_sdr, si_sdr), strict=True):
        scores[f"{metric}_improvement"] = own - torch.cat([measure(each[None], mixture[None]) for each in references])
    return scores


@dataclass(frozen=True)
class TrackScorer:
    """See `Evaluation` for the arguments."""

    system: System
    results: Results
    speech: SpeechScorer | None
    use_museval: bool
    steps: bool
    channel: int | None
    permute: bool = False

    def _bss_eval(
        self, references: np.ndarray, estimates: np.ndarray, rate: int, factors: Factors | None
    ) -> dict[str, np.ndarray]:
        protocol, metrics = self.results.protocol, self.results.metrics
        if self.use_museval:
            return score_with_museval(protocol, references, estimates, rate, metrics)
        return protocol.score(references, estimates, rate, metrics, factors)

    def _movable(self) -> list[int] | None:
        named = isinstance(self.system, Model) and isinstance(self.system.separator.unordered, list)
        return cast(Model, self.system).separator.movable or None if named else None

    def _heard(self, track: Track, mixture: np.ndarray) -> np.ndarray:
        context = track.context()
        return np.concatenate([context, mixture], axis=1) if context.size else mixture

    def _estimate(self, track: Track, mixture: np.ndarray, references: np.ndarray) -> np.ndarray:
        if self.system.needs_references and not track.files:
            raise LightningSepError(f"{track.name}: has no ground truth, which an oracle needs")
        heard = self._heard(track, mixture) if isinstance(self.system, Model) else mixture
        return self.system.estimate(track, heard, references)[..., -mixture.shape[-1] :]

    def score(self, views: Sequence[Track], fingerprint: str, is_example: bool) -> TrackScores:
        """`views` are the track under each grouping of its stems. An example also gets its clips written."""
        results, scores, name = self.results, TrackScores(fingerprint=fingerprint), views[0].name
        for track in views:
            mixture, references = track.load()
            sources, rate = list(track.sources), track.sample_rate
            estimates = self._estimate(track, mixture, references)
            # Where the references or the estimates have one channel, that is the scored one already.
            scored = slice(None) if self.channel is None else [track.channel_of(self.channel)]
            known, own = (scored if each.shape[1] > 1 else slice(None) for each in (references, estimates))
            same = references.shape[1] == estimates.shape[1]
            matched, found = (references, estimates) if same else (references[:, known], estimates[:, own])
            order = _order(matched, found, self._movable())
            if order is not None and self.permute:
                estimates = estimates[order]
            elif order is not None:
                gains = track_sdr(matched, found[order]) - track_sdr(matched, found)
                scores.order_gain = max(scores.order_gain, float(gains.clamp(-100, 100).nanmean()))
            scores.ground_truth = track.ground_truth
            if self.speech:
                index = speech_index(sources)
                clean = references[index, track.channel_of() * (not track.at_reference)] if track.files else None
                scores.speech = self.speech.score(track, self.system.mono(track, mixture, estimates[index]), clean)
            references, estimates = references[:, known], estimates[:, own]
            factors = Factors() if self.steps else None
            windows = self._bss_eval(references, estimates, rate, factors)
            whole = _whole_scores(references, estimates, mixture[scored])
            for index, source in enumerate(sources):
                scores.windows[source] = {metric: values[index] for metric, values in windows.items()}
                scores.whole[source] = {metric: float(values[index]) for metric, values in whole.items()}
                if track.files and not references[index].any():
                    warn(f"{name}: the reference for '{source}' is silent, so its scores are undefined")
            if is_example:
                examples.write_clips(
                    results.example_folder(name), sources, mixture[scored], references, estimates, rate
                )
            for iteration, update, stems in self.system.trace(track, self._heard(track, mixture)) if self.steps else []:
                stems = stems[:, own, -mixture.shape[-1] :]
                stems = stems[order] if self.permute and order is not None else stems
                step = self._summarise(self._bss_eval(references, stems, rate, factors), sources)
                scores.steps.append({"iteration": iteration, "update": update, "scores": step})
        return scores

    def _summarise(self, found: dict[str, np.ndarray], sources: Sequence[str]) -> dict[str, dict[str, float]]:
        aggregate = self.results.protocol.aggregate
        return {
            source: {metric: float(aggregate(values[index])) for metric, values in found.items()}
            for index, source in enumerate(sources)
        }
