"""Weights & Biases: one W&B run for a whole training run, beside the CSV log."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from lightning_sep.errors import first_line, warn
from lightning_sep.separation.storage import artifacts
from lightning_sep.settings import Count, Positive, Size, checked
from lightning_sep.training.callbacks.scores import SeparationScores
from lightning_sep.training.tracking.log import LOGGERS, RunLog
from lightning_sep.training.tracking.validation import examples, track_table

STEP = "trainer/global_step"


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
        self._parent: dict[str, Any] = {}

    @property
    def experiment(self) -> Any:
        """The W&B run, on the first rank while it trains."""
        return self._run

    def start(self, config: Mapping[str, Any], run_id: str) -> None:
        import wandb

        self._parent = dict(config.get("parent") or {})
        options = {**self._options, "id": run_id, "dir": self.run_dir, "config": dict(config), "reinit": "create_new"}
        options["job_type"] = "finetune" if self._parent else "train"
        settings: dict[str, Any] = {"init_timeout": self.timeout, "console": "off", "quiet": True}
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
            print(f"W&B is offline. To upload: wandb sync {shlex.quote(str(self.run_dir))}/wandb/offline-run-*")
        self._run.define_metric(STEP)
        self._run.define_metric("*", step_metric=STEP)
        if (reference := self._parent.get("artifact")) and not self._run.offline:
            try:
                self._run.use_artifact(reference, type="model")
            except (wandb.Error, ValueError) as error:
                warn(f"the parent {reference} is not linked in W&B ({first_line(error)})")

    def _send(self, values: Mapping[str, Any]) -> None:
        if self._run is not None:
            self._run.log({**values, STEP: self.step, "stage": self.stage})

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics(metrics, step)
        self._send(self.by_stage(metrics))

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
        self._run.log_artifact(artifact)
        artifacts.remember(reference, model)
        print(f"W&B artifact: {artifacts.PREFIX}{reference}")

    def finish(self, succeeded: bool) -> None:
        if self._run is not None:
            self._run.finish(exit_code=int(not succeeded))
            self._run = None
