"""Composing a run's settings from conf/, an experiment and `key=value` overrides."""

import copy
import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_sep.errors import LightningSepError, first_line, nearest_path, unknown
from lightning_sep.files import bundled, read_yaml
from lightning_sep.overrides import assign, choices, group_file, parse
from lightning_sep.training.config.saved import SavedRun
from lightning_sep.training.config.schema import Config, schema_for, validate

_OWN_EXPERIMENT = "_from_file"
# Choosing one of these replaces the section, since another part has other settings. Trainer and data presets add to it.
_REPLACED = ("model", "spatial", "optimizer", "logger", "launcher")
_GROUPS = (*_REPLACED, "data", "trainer")


def _register_file(path: Path) -> str:
    """Make a user's experiment file known to Hydra."""
    if not path.is_file():
        raise LightningSepError(f"{path}: no such experiment file{nearest_path(path)}")
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise LightningSepError(f"{path}: expected settings such as 'defaults: [nugraha_music_small]'")
    for default in content.get("defaults") or []:
        if isinstance(default, str) and default != "_self_" and default not in choices("experiment"):
            raise LightningSepError(f"{path}: {unknown('experiment', default, choices('experiment'))}")
    ConfigStore.instance().store(_OWN_EXPERIMENT, content, group="experiment", package="_global_")
    return _OWN_EXPERIMENT


def _experiment(name: str) -> DictConfig:
    if name.lower().endswith((".yaml", ".yml")):
        name = _register_file(Path(name).expanduser())
    elif name not in choices("experiment"):
        raise unknown("experiment", name, choices("experiment"))
    with hydra.initialize_config_dir(str(bundled("conf").absolute()), version_base="1.3"):
        return hydra.compose("config", [f"experiment={name}"])


def _starting_point(given: dict[str, Any]) -> Config:
    if "experiment" in given:
        return cast(Config, OmegaConf.to_container(_experiment(str(given.pop("experiment")))))
    saved = SavedRun(Path(given["run_dir"])).saved_config() if given.get("run_dir") else None
    if saved is None:
        for misspelt in difflib.get_close_matches("experiment", given, n=1):
            raise unknown("setting", misspelt, ["experiment"])
        raise LightningSepError(f"give experiment=NAME, one of: {', '.join(choices('experiment'))}")
    return escaped(saved)


def escaped(settings: Any) -> Any:
    """Settings that are final, or come from a stranger's file, with nothing in them taken for an interpolation."""
    if isinstance(settings, dict):
        return {key: escaped(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [escaped(value) for value in settings]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", settings) if isinstance(settings, str) else settings


def finetuning_defaults(overrides: Sequence[str]) -> Config:
    """The experiment among the overrides, or else conf/finetune.yaml."""
    experiment = parse(overrides).get("experiment")
    with _one_line_errors():
        config = _experiment(str(experiment)) if experiment else _experiment(str(bundled("conf") / "finetune.yaml"))
        return cast(Config, OmegaConf.to_container(config))


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise LightningSepError(f"settings: {first_line(error)}") from None


def compose(overrides: Sequence[str], base: Config | None = None) -> Config:
    """The checked settings, as plain data. Without an experiment or `base`, they start from those in `run_dir`."""
    given = parse(overrides)
    literal = {key: value for key, value in given.items() if isinstance(value, Path)}
    with _one_line_errors():
        config = copy.deepcopy(base) if base else _starting_point(given)
        for group in _GROUPS:
            if isinstance(given.get(group), str):
                chosen = group_file(group, given.pop(group))
                config[group] = chosen if group in _REPLACED else {**config[group], **chosen}
        if "module" in given:
            config["model"]["module"] = group_file("module", str(given.pop("module")))
        if "refiner" in given:
            config["model"] |= group_file("refiner", str(given.pop("refiner")))
        for key, value in given.items():
            assign(config, key, None if key in literal else value)
        config = cast(Config, OmegaConf.to_container(OmegaConf.create(config), resolve=True, throw_on_missing=True))
    for key, path in literal.items():  # after interpolation, which must leave a path's characters alone
        assign(config, key, str(path))
    return validate(config, schema_for(config))
