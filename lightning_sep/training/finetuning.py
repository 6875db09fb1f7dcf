"""The settings of a run that starts from a trained model, and its scores before and after."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_sep.data.datamodule import SeparationDataModule
from lightning_sep.errors import LightningSepError
from lightning_sep.metrics.ratios import track_sdr
from lightning_sep.metrics.statistics import median
from lightning_sep.progress import progress
from lightning_sep.separation import artifacts
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.loading import load, locate
from lightning_sep.separation.transfer import portable
from lightning_sep.training.config import compose, escaped, finetuning_defaults
from lightning_sep.training.schema import Config


def compose_finetuning(model: str | Path, overrides: Sequence[str]) -> Config:
    """Like `compose`, with the chain of MODEL and, from any `experiment=`, the training settings only."""
    path = locate(model)
    parent = load(path)
    description, config = portable(parent), finetuning_defaults(overrides)
    refiners = description["refiners"]
    artifact = artifacts.reference_of(str(model)) if str(model).startswith(artifacts.PREFIX) else None
    inherited = {
        "model": {
            "stft": description["stft"],
            "estimator": description["estimator"],
            "refiner": refiners[0] if refiners else None,
            "refiners": len(refiners),
            "layerwise": False,
            "module": parent.provenance.get("module") or config["model"]["module"],
            "refiner_module": parent.provenance.get("refiner_module"),
            "front_end": description.get("front_end"),
            "speeds": [],  # whether they help depends on the sources
        },
        "spatial": description["spatial"],
        "parent": {
            "path": str(path.absolute()),
            "digest": artifacts.digest(path),
            "artifact": artifact or parent.provenance.get("artifact"),
        },
    }
    config |= escaped(inherited)
    config["data"]["sample_rate"] = parent.sample_rate
    return compose([text for text in overrides if not text.lstrip("+").startswith("experiment=")], config)


def load_parent(parent: dict[str, Any]) -> Separator:
    path = locate(parent["path"])
    if artifacts.digest(path) != parent["digest"]:
        raise LightningSepError(f"{path}: has changed since this run started from it")
    return load(path)


def validation_sdr(separator: Separator, data: SeparationDataModule) -> dict[str, float]:
    """The median whole-track SDR of each of the data's sources that the separator gives."""
    scores: dict[str, list[float]] = {}
    for batch in progress(data.validation_batches(), "Validating", len(data.valid_tracks)):
        stems = {
            name.casefold(): stem for name, stem in separator.separate(batch["mixture"][0], data.sample_rate).items()
        }
        for name, reference in zip(data.sources, batch["sources"][0], strict=True):
            if name.casefold() in stems:
                scores.setdefault(name, []).append(float(track_sdr(reference[None], stems[name.casefold()][None])))
    return {name: float(median(np.array(values))) for name, values in scores.items()}


def describe_scores(when: str, scores: dict[str, float], sources: Sequence[str]) -> str:
    values = ", ".join(f"{name} {scores[name]:.2f}" if name in scores else f"{name} (new)" for name in sources)
    return f"Validation SDR {when} (dB; whole track, median over tracks): {values}"
