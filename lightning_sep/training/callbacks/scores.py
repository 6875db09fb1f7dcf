"""Separating the validation tracks while training, and logging their scores."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_sep.data.datasets import Batch
from lightning_sep.errors import LightningSepError, unknown, warn
from lightning_sep.metrics.permutation import best_order, log_error, reordered, unlikeness
from lightning_sep.metrics.protocol import Metric, dropped_note, get_protocol
from lightning_sep.metrics.ratios import si_sdr
from lightning_sep.metrics.statistics import mean, median
from lightning_sep.separation.chain import Separator
from lightning_sep.settings import Count, checked
from lightning_sep.training.cluster import gather
from lightning_sep.training.modules.batches import alike, validate

_CLIP_SECONDS = 6
_MASKED = ("sdr_mask", "sdr_before")
AGREEMENT = "how near the stems of remixed labels come to those labels, not to the truth"


class SeparationScores(Callback):
    """Runs the module's chain on each validation or test track, and logs the median over tracks of:

    - `val/sdr/<source>`: SDR after the last spatial stage, and likewise any other of `metrics`, such as `si_sdr`;
    - `val/sdr_mask/<source>`: SDR with a single-channel Wiener mask in that stage's place;
    - `val/sdr`, `val/sdr_mask`: their means over the sources, except those in `leave_out`.

    `sdr_before` is an older name for `sdr_mask`, and is logged too.
    `ModelCheckpoint` and `EarlyStopping` can monitor any of them. A source that is silent in a track is left out.
    The default `protocol` scores each track as one window, so its SDR is the whole-track SDR; "v4" is museval's.
    """

    @checked
    def __init__(
        self,
        metrics: Sequence[Literal[Metric, "si_sdr"]] = ("sdr",),
        protocol: str = "v3",
        round_references: bool = False,
        examples: Count = 0,
        leave_out: Sequence[str] = (),
    ) -> None:
        self.leave_out = list(leave_out)
        self.protocol = get_protocol(protocol, round_references=round_references)
        self.metrics, self.examples = list(metrics), examples
        self.clips: list[tuple[str, dict[str, np.ndarray]]] = []  # of this rank's first `examples` tracks
        self.tracks: list[tuple[str, dict[str, list[float]]]] = []  # of the last epoch: name, {score: per source}
        self._dropped: dict[str, list[int]] = {}
        self._has_warned = self._remixed = False

    def counted(self, sources: Sequence[str]) -> list[int]:
        """The indices of the sources in the means. A corpus need not have a noise to leave out."""
        for name in set(self.leave_out) - {*sources, "noise"}:
            raise LightningSepError(f"scores.leave_out: {unknown('source', name, sources)}")
        if not (counted := [index for index, name in enumerate(sources) if name not in self.leave_out]):
            raise LightningSepError("scores.leave_out: leaves no source to score")
        return counted

    @staticmethod
    def named(score: str, remixed: bool) -> str:
        """A score against remixes of the model's own labels says nothing of the truth, so it is not called SDR."""
        if not remixed:
            return score
        return score.replace("sdr", "agreement") if "sdr" in score else f"agreement_{score}"

    def names(self, sources: Sequence[str], remixed: bool = False) -> list[str]:
        """What is logged for validation."""
        self.counted(sources)
        scores = [*self.metrics, *(_MASKED if "sdr" in self.metrics else [])]
        suffixes = ["", *(f"/{name}" for name in sources)]
        return [f"val/{self.named(score, remixed)}{suffix}" for score in scores for suffix in suffixes]

    def method(self, logged: str, sources: Sequence[str], tracks: str = "tracks") -> str:
        """How one of `names` is taken."""
        _, score, *source = logged.split("/", 2)
        without = "".join(f", without {name}" for name in self.leave_out if name in sources)
        kind = "SI-SDR, whole track" if score == "si_sdr" else self.protocol
        kind = AGREEMENT if "agreement" in score else kind
        kind = f"{kind}, with a mask for the last spatial stage" if score.endswith(("_mask", "_before")) else kind
        return f"{kind}; median over {tracks}, " + (f"for {source[0]}" if source else f"mean over sources{without}")

    @property
    def wants_stems(self) -> bool:
        """The module's loss and these scores then share one pass through the networks."""
        return bool(self.metrics)

    def _score(self, separator: Separator, name: str, track: Batch, separated: Tensor) -> dict[str, list[float]]:
        separated, waveform, references = alike(separator, separated, track["mixture"][0], track["sources"][0])

        def score(stems: Tensor, metrics: Sequence[str]) -> dict[str, list[float]]:
            windowed = [metric for metric in metrics if metric != "si_sdr"]
            found = self.protocol.score(references, stems, separator.sample_rate, windowed) if windowed else {}
            for values in list(found.values())[: name not in self._dropped]:
                self._dropped[name] = self.protocol.dropped(references, values, separator.sample_rate)
            scores = {metric: self.protocol.aggregate(values).tolist() for metric, values in found.items()}
            return scores | ({"si_sdr": si_sdr(references, stems).tolist()} if "si_sdr" in metrics else {})

        stems = separated[0]
        if len(self.clips) < self.examples:
            start = max(0, waveform.shape[-1] - _CLIP_SECONDS * separator.sample_rate) // 2
            signals = {"mixture": waveform}
            for source, stem, reference in zip(separator.sources, stems, references, strict=True):
                signals |= {
                    f"{source}_estimate": stem,
                    f"{source}_{'label' if self._remixed else 'reference'}": reference,
                }
            span = slice(start, start + _CLIP_SECONDS * separator.sample_rate)
            self.clips.append((name, {role: signal[:, span].cpu().numpy().copy() for role, signal in signals.items()}))
        scores = score(stems, self.metrics)
        return scores | dict.fromkeys(_MASKED, score(separated[1], ["sdr"])["sdr"]) if "sdr" in scores else scores

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.tracks, self.clips, self._dropped = [], [], {}
        self._remixed = getattr(getattr(trainer, "datamodule", None), "remixed", False)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not batch or not self.metrics:
            return
        separator = pl_module.separator
        assert isinstance(separator, Separator)
        names = batch.get("name") or [f"{batch_idx}.{item}" for item in range(len(batch["mixture"]))]
        for item, name in enumerate(names):
            track: Batch = {
                key: batch[key][item : item + 1] for key in ("mixture", "sources", "context") if key in batch
            }
            stems = outputs.get("stems") if isinstance(outputs, dict) and len(names) == 1 else None
            stems = validate(separator, track, None, True)[1] if stems is None else stems
            assert stems is not None
            if movable := getattr(pl_module, "movable", None) or separator.movable:
                own, references = alike(separator, stems[:1], track["sources"])
                order = best_order(own, references, unlikeness if "si_sdr" in self.metrics else log_error, movable)
                stems = reordered(stems, order.expand(len(stems), -1))
            scores = self._score(separator, name, track, stems)
            self.tracks.append((name, {self.named(score, self._remixed): each for score, each in scores.items()}))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.tracks = sorted((track for part in gather(trainer, self.tracks) for track in part), key=lambda t: t[0])
        if not self.tracks:
            return
        if not self._has_warned and (note := dropped_note(self._dropped)):  # of this rank's tracks
            self._has_warned = True
            warn(f"in validation, {note}")
        separator = pl_module.separator
        assert isinstance(separator, Separator)
        if clips := getattr(getattr(trainer, "datamodule", None), "label_clips", None):
            self.clips += clips(self.examples)
        prefix = "test" if trainer.testing else "val"
        for score in self.tracks[0][1]:
            medians = median(np.array([scores[score] for _, scores in self.tracks]), axis=0)
            values = {f"/{source}": value for source, value in zip(separator.sources, medians, strict=True)}
            for suffix, value in {"": mean(medians[self.counted(separator.sources)]), **values}.items():
                # Every rank has the same value, which the maximum leaves exact.
                shown = score in ("sdr", "si_sdr", "agreement", "si_agreement") and not suffix
                pl_module.log(
                    f"{prefix}/{score}{suffix}", float(value), prog_bar=shown, sync_dist=True, reduce_fx="max"
                )

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
