"""Weights & Biases: one W&B run for a whole training run, beside the CSV log."""

import os
import re
import shlex
import signal
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from lightning_sep.errors import first_line, warn
from lightning_sep.files import read_text, write_text
from lightning_sep.separation.storage import artifacts
from lightning_sep.settings import Count, Positive, Size, checked
from lightning_sep.training.callbacks.scores import SeparationScores
from lightning_sep.training.tracking.log import LOGGERS, RunLog
from lightning_sep.training.tracking.validation import examples, track_table

STEP = "trainer/global_step"
_ROWS_KEPT = 500  # more than the service holds back
_UPLOAD_SECONDS = 3600  # for the model
_GONE = (OSError, RuntimeError)  # how the client says that its service has died


class _Steps:
    """W&B's own step. Offline it would start from 0 at each resume, and the segments would collide when synced.

    The numbers are reserved on disk a thousand at a time, so that none is used twice even after a SIGKILL.
    """

    def __init__(self, run_dir: Path) -> None:
        self.path, log = run_dir / "wandb" / "next_step", run_dir / "metrics.csv"
        if self.path.is_file():
            self._next = int(read_text(self.path))
        else:  # a run that is older than that file has logged at most two rows for each of its own
            self._next = 2 * log.read_bytes().count(b"\n") + 1000 if log.is_file() else 0
        self._reserved = self._next

    def take(self, least: int) -> int:
        self._next = max(self._next, least) + 1
        if self._next > self._reserved:
            self._reserved = self._next + 999
            write_text(self.path, f"{self._reserved}\n")
        return self._next - 1


@LOGGERS.register("wandb")
class WandbLog(RunLog):
    """conf/logger/wandb.yaml explains the arguments. The key is W&B's business alone: it never passes through here."""

    @checked
    def __init__(
        self,
        run_dir: Path,
        project: str | None = None,
        entity: str | None = None,
        run_name: str | None = None,
        group: str | None = None,
        tags: tuple[str, ...] = (),
        offline: bool = False,
        timeout: Positive = 30.0,
        examples: Count = 1,
        examples_every: Size = 5,
        log_model: bool = True,
    ) -> None:
        super().__init__(run_dir)
        self.run_dir, self.offline, self.timeout, self.log_model = run_dir, offline, timeout, log_model
        self.examples, self.examples_every = examples, examples_every
        self._options: dict[str, Any] = {
            "project": project or os.environ.get("WANDB_PROJECT") or "lightning-sep",
            "entity": entity,
            "name": run_name or os.environ.get("WANDB_NAME") or run_dir.name,
            "group": group,
            "tags": tags or None,
        }
        self._run: Any = None
        self._logged: Any = None  # the model's artifact
        self._parent: dict[str, Any] = {}
        self._latest: deque[tuple[int, dict[str, Any]]] = deque(maxlen=_ROWS_KEPT)

    @property
    def experiment(self) -> Any:
        """The W&B run, on the first rank while it trains."""
        return self._run

    def start(self, config: Mapping[str, Any], run_id: str) -> None:
        self._config, self._id, self._parent = dict(config), run_id, dict(config.get("parent") or {})
        self._open()
        if self._run.offline or self._run.disabled:
            print(f"W&B is offline. To upload: wandb sync {shlex.quote(str(self.run_dir))}/wandb/offline-run-*")
        elif reference := self._parent.get("artifact"):
            import wandb

            try:
                self._run.use_artifact(reference, type="model")
            except (wandb.Error, ValueError) as error:
                warn(f"the parent {reference} is not linked in W&B ({first_line(error)})")

    def _open(self) -> None:
        """A segment of the W&B run."""
        import wandb

        options = {**self._options, "id": self._id, "dir": self.run_dir, "config": self._config, "reinit": "create_new"}
        options["job_type"] = "finetune" if self._parent else "train"
        settings: dict[str, Any] = {"console": "off", "quiet": True}
        settings |= {"init_timeout": self.timeout, "finish_timeout": self.timeout}
        self._steps = _Steps(self.run_dir)
        mode = os.environ.get("WANDB_MODE")
        if not self.offline and mode not in ("offline", "dryrun", "disabled"):
            try:
                if artifacts.logged_in():
                    self._run = wandb.init(**options, resume="allow", settings=wandb.Settings(**settings))
                else:
                    warn("not logged in to W&B, so the run is tracked offline")
            except wandb.Error as error:
                warn(f"W&B is out of reach, so the run is tracked offline ({first_line(error)})")
                wandb.teardown()  # the failed attempt still holds the run's id
        if self._run is None:
            mode = "disabled" if mode == "disabled" else "offline"
            self._run = wandb.init(**options, settings=wandb.Settings(**{**settings, "silent": True, "mode": mode}))
        self._run.define_metric(STEP)
        self._run.define_metric("*", step_metric=STEP)
        self._run.summary["preempted"] = False

    def _reopen(self) -> None:
        """SLURM signals every process of a job, and SIGTERM kills W&B's service with all that it has buffered."""
        import wandb

        with suppress(*_GONE):
            wandb.teardown()
        self._run = None
        self._open()
        for step, row in self._latest:
            if step >= self._run.starting_step:  # offline that is 0, and some rows may then appear twice
                self._run.log(row, step=self._steps.take(self._run.starting_step), commit=True)

    def _send(self, values: Mapping[str, Any], keep: bool = False) -> None:
        if self._run is None:
            return
        row, step = {**values, STEP: self.step, "stage": self.stage}, self._steps.take(self._run.starting_step)
        self._latest.extend([(step, row)] if keep else [])
        with suppress(*_GONE):  # `finish` makes up for it, after the checkpoint
            self._run.log(row, step=step, commit=True)

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics(metrics, step)
        self._send(self.by_stage(metrics), keep=True)

    @rank_zero_only
    def log_validation(self, scores: SeparationScores, sources: list[str], sample_rate: int, last: bool) -> None:
        import wandb

        if not self.wants_examples(scores, last):
            return
        columns, rows = track_table(scores, sources)
        logged: dict[str, Any] = {"val/tracks": wandb.Table(columns=list(columns), data=rows)}
        for key, track, clip, image in examples(scores, sample_rate):
            logged[f"audio/{key}"] = wandb.Audio(clip.T, sample_rate, caption=track)
            logged[f"spectrogram/{key}"] = wandb.Image(image, caption=track)
        self._send(logged)

    def artifact(self) -> str | None:
        if self._run is None or not self.log_model:
            return None
        name = re.sub(r"[^\w.-]", "_", f"model-{self._run.id}", flags=re.ASCII)
        return "/".join(filter(None, [self._run.entity, self._run.project, f"{name}:latest"]))

    def publish(self, model: Path, metadata: Mapping[str, Any]) -> None:
        import wandb

        if (reference := self.artifact()) is None:
            return
        name = reference.rpartition("/")[2].partition(":")[0]
        artifact = wandb.Artifact(name, "model", metadata={**metadata, "parent": self._parent or None})
        artifact.add_file(str(model))
        self._logged = self._run.log_artifact(artifact)
        artifacts.remember(reference, model)
        print(f"W&B artifact: {artifacts.PREFIX}{reference}")

    def _close(self, succeeded: bool) -> None:
        run, preempted = self._run, self.stopped_by not in (0, signal.SIGINT)
        if succeeded and self._logged and not (run.offline or run.disabled):
            self._logged.wait(_UPLOAD_SECONDS)
        if preempted:
            run.summary["preempted"] = True  # the mark itself is not recorded offline
            run.mark_preempting()
        # W&B shows 255 as killed, and any other failure after that mark as pre-empted.
        run.finish(exit_code=128 + self.stopped_by if preempted else 255 if self.stopped_by else int(not succeeded))

    def finish(self, succeeded: bool) -> None:
        """It waits `timeout` seconds at most, but for the model's upload."""
        import wandb

        if self._run is None:
            return
        try:
            try:
                self._close(succeeded)
            except _GONE:
                self._logged = None
                self._reopen()
                self._close(succeeded)
        except (wandb.Error, ValueError, *_GONE) as error:
            warn(f"W&B has not got everything ({first_line(error)}); wandb sync {self.run_dir}/wandb/*run-* sends it")
        self._run = None
