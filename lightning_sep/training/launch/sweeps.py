"""Sweeps: a run for every combination of comma-separated values, each in a folder of its own."""

import hashlib
import itertools
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from lightning_sep.errors import LightningSepError
from lightning_sep.overrides import PATH_KEYS, parse


def _values(override: str) -> list[str]:
    key, _, text = override.partition("=")
    try:
        (parsed,) = OverridesParser.create().parse_overrides([f"key={text}"])
        if parsed.is_sweep_override() and key.lstrip("+") not in (*PATH_KEYS, "imports"):
            return [f"{key}={value}" for value in parsed.sweep_string_iterator()]
    except HydraException:
        pass
    return [override]


def expand(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run. A folder's name follows from its values, so a sweep can be resumed and extended."""
    root = parse([text for text in overrides if text.lstrip("+").startswith("run_dir=")]).get("run_dir")
    if root is None:
        raise LightningSepError("give run_dir=PATH")
    options = [_values(override) for override in overrides]
    runs = {}
    for combination in itertools.product(*options):
        label = ",".join(chosen for chosen, given in zip(combination, overrides, strict=True) if chosen != given)
        if not label:
            raise LightningSepError("--multirun needs a setting with several values, such as seed=0,1")
        name = re.sub(r"[^\w.,=+-]", "_", label)
        if name != label or len(name) > 120:
            name = f"{name[:110]}-{hashlib.sha256(label.encode()).hexdigest()[:6]}"
        runs[name] = [*combination, f"run_dir={root / name}"]
    return list(runs.values())
