"""What a run directory records of its run."""

import json
from pathlib import Path
from typing import Any

from lightning_sep.errors import LightningSepError
from lightning_sep.files import read_text, read_yaml
from lightning_sep.separation.storage import model_file
from lightning_sep.training.config.schema import Config

FORMAT_VERSION = 1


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
