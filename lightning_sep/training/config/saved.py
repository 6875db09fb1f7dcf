"""What a run directory records of its run."""

import functools
import json
from pathlib import Path
from typing import Any

from lightning_sep.errors import LightningSepError
from lightning_sep.files import read_text, read_yaml
from lightning_sep.overrides import flatten
from lightning_sep.separation.storage import model_file
from lightning_sep.training.config.schema import Config

FORMAT_VERSION = 1
_CORRECTED = {
    "model.estimator.open_output": True,
    "model.refiner.open_output": True,
    "model.refiner.unit_inputs": False,
    "spatial.random_noise": True,
}


class SavedRun:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._config, self._record = path / "config.yaml", path / "run.json"

    def record(self) -> dict[str, Any] | None:
        """run.json: the format version, id, seed, data and library versions. None before the run's first start."""
        if not self._record.is_file():
            return None
        try:
            record = json.loads(read_text(self._record))
            model_file.check_version(self._record, record.get("format_version"), FORMAT_VERSION)
        except (json.JSONDecodeError, AttributeError):
            raise LightningSepError(f"{self._record}: is damaged, or not a lightning-sep run's") from None
        return record

    def saved_config(self) -> Config | None:
        return read_yaml(self._config) if self.record() and self._config.is_file() else None


def as_it_was_started(config: Config, saved: Config) -> None:
    """The same command must resume a run of the first release, although defaults and recipes have been corrected.

    Such a run has no `data.layout`, or since its first resumption "plain".
    """
    if saved["data"].get("layout", "plain") != "plain" or not isinstance(config.get("data"), dict):
        return
    config["data"]["layout"] = config["data"].get("layout") or "plain"
    before, now = dict(flatten(saved)), dict(flatten(config))
    for key, corrected in _CORRECTED.items():
        if key in now and now[key] == corrected and key not in before:
            *sections, last = key.split(".")
            functools.reduce(dict.__getitem__, sections, config).pop(last)
    if before.get("spatial.name") == now.get("spatial.name") == "cnmf" and before.get("model.stft.hop") == 384:
        config["model"]["stft"] = dict(saved["model"]["stft"])
        config["data"]["excerpt_seconds"] = saved["data"]["excerpt_seconds"]
