"""A training run: all stages in turn, resumed if the run directory has seen them before."""

import math
import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from lightning_sep.data.datamodule import SeparationDataModule
from lightning_sep.errors import LightningSepError, unknown, warn
from lightning_sep.separation import model_file
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.loading import load
from lightning_sep.training.checkpoints import BestWeights, ResumePoint
from lightning_sep.training.loggers import LOGGERS
from lightning_sep.training.module import MODULES
from lightning_sep.training.optimizers import build_optimizer
from lightning_sep.training.progress import SeedEachBatch, StageProgress, ValidateAtEnd, derive_seed
from lightning_sep.training.run_dir import RunDir
from lightning_sep.training.schema import Config
from lightning_sep.training.scores import SeparationScores
from lightning_sep.training.stages import Stage, describe_chain, extend, plan
from lightning_sep.training.trainer import build_trainer, quiet_lightning


def is_first_rank() -> bool:
    """From the launcher's variables, since the run directory is claimed before any Trainer exists."""
    for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"):
        if int(os.environ.get(name) or 0) > 0:
            return False
    return True


class Run:
    """Checks the settings and the corpus when constructed; writes nothing until `train`."""

    def __init__(self, config: Config) -> None:
        for key, value in (("data.root", config["data"].get("root")), ("run_dir", config["run_dir"])):
            if value is None:
                raise LightningSepError(f"give {key}=PATH")
        self.config = config
        self.folder = RunDir(Path(config["run_dir"]).expanduser())
        self.data = SeparationDataModule(**config["data"], seed=config["seed"])
        with torch.device("meta"):
            self.outline = Separator.from_description(describe_chain(config, self.data.sources, self.data.sample_rate))
        self.stages = plan(self.outline, config["model"].get("layerwise", False))
        self.log = LOGGERS.build(config["logger"], run_dir=self.folder.path)
        logged = ["val/loss", *SeparationScores(**config["scores"]).names(self.data.sources)]
        for section in ("checkpoint", "early_stopping"):
            if config[section]["monitor"] not in logged:
                raise unknown(f"{section}.monitor", config[section]["monitor"], logged)
        # Tried now, because a bad setting that got recorded could not be corrected in the same run_dir.
        trainer = build_trainer(config, self.folder.path, [], self.log)
        endless = trainer.max_steps == -1 and trainer.max_epochs == -1
        build_optimizer([torch.zeros(1)], config["optimizer"], lambda: math.inf if endless else 1, on_cpu=True)

    def train(self) -> Path:
        """Train whatever is left, and return the path of the model file."""
        first = is_first_rank()
        with self.folder.claimed() if first else nullcontext():
            (self.folder.begin if first else self.folder.check)(self.config, self._describe_data())
            self._say(self._summary())
            separator = None
            for stage in self.stages:
                separator = self._finished(stage) or self._train_stage(stage, separator)
            assert separator is not None
            if first:
                model_file.save(separator, self.folder.model)
        self._say(f"Model: {self.folder.model}")
        return self.folder.model

    def _describe_data(self) -> dict[str, Any]:
        data = self.data
        return {
            "sources": data.sources,
            "sample_rate": data.sample_rate,
            "training_tracks": sorted({track.name for track in data.train_tracks}),
            "validation_tracks": sorted({track.name for track in data.valid_tracks}),
        }

    def _summary(self) -> str:
        data, described = self.data, self._describe_data()
        minutes = sum(track.duration for track in data.train_tracks) / 60
        return (
            f"{data.corpus.layout}: {', '.join(data.sources)}; {data.channels} ch, {data.sample_rate} Hz; "
            f"tracks: {len(described['training_tracks'])} training ({minutes:.1f} min), {len(data.valid_tracks)} validation"
        )

    def _say(self, message: str) -> None:
        if is_first_rank():
            print(message, flush=True)

    def _limits(self) -> dict[str, Any]:
        """The settings that decide when a stage ends."""
        limits = {key: self.config["trainer"].get(key) for key in ("max_steps", "max_epochs", "max_time")}
        return {**limits, "patience": self.config["early_stopping"].get("patience")}

    def _finished(self, stage: Stage) -> Separator | None:
        """The chain that a stage left, unless it has still to run. New limits reopen the last stage."""
        path = self.folder.stage(stage.name) / model_file.FILE_NAME
        if not path.exists():
            return None
        separator = model_file.read(path)
        if separator.provenance["stages"][-1]["limits"] != self._limits():
            if stage == self.stages[-1]:
                return None
            if is_first_rank():
                warn(f"stage {stage.name} keeps its earlier limits, because later stages build on its result")
        self._say(f"Stage {self.stages.index(stage) + 1}/{len(self.stages)}: {stage.name} is already finished")
        return separator

    def _train_stage(self, stage: Stage, previous: Separator | None) -> Separator:
        config, index, folder = self.config, self.stages.index(stage), self.folder.stage(stage.name)
        self.data.seed = seed = derive_seed(config["seed"], index)
        torch.manual_seed(seed)
        separator = extend(previous, stage, self.outline)
        earlier = list(separator.provenance.get("stages", []))
        module = MODULES.build(
            config["model"]["module"], separator=separator, part=stage.part, optimizer=config["optimizer"]
        )
        size = sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
        self._say(f"Stage {index + 1}/{len(self.stages)}: {stage.name}, {size / 1e6:.1f} M parameters")

        best = BestWeights(folder, config["checkpoint"]["monitor"])
        resume = ResumePoint(folder, config["checkpoint"]["every_n_steps"])
        progress = StageProgress(self.log, stage.name, sum(record["steps"] for record in earlier))
        callbacks = [progress, resume, SeedEachBatch(seed), SeparationScores(**config["scores"]), best, ValidateAtEnd()]
        trainer = build_trainer(config, folder, callbacks, self.log)
        trainer.fit(module, datamodule=self.data, ckpt_path=resume.path if resume.path.exists() else None)

        if trainer.is_global_zero:
            score = best.best_model_score
            kept = load(best.path) if score is not None and score.isfinite() else separator
            record = {
                "name": stage.name,
                "steps": trainer.global_step,
                "limits": self._limits(),
                "monitor": best.monitor,
            }
            record["best"] = float(score) if kept is not separator and score is not None else None
            kept.provenance["stages"] = [*earlier, record]
            model_file.save(kept, folder / model_file.FILE_NAME)
        # Only after the result is safe: resumed from its end, a stage that had stopped early would go on.
        if stage == self.stages[-1]:
            resume.save(trainer)
        elif trainer.is_global_zero:
            resume.path.unlink(missing_ok=True)
        trainer.strategy.barrier()
        return model_file.read(folder / model_file.FILE_NAME)


def train(config: Config) -> Path:
    """Run or resume the training that `config.compose` describes; returns the path of the model file."""
    with quiet_lightning():
        return Run(config).train()
