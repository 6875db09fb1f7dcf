"""Opening MODEL with the overrides that `separate` and `evaluate` take."""

from collections.abc import Sequence

import torch

from lightning_sep.errors import LightningSepError, first_line, unknown
from lightning_sep.overrides import group_file, parse
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.loading import load
from lightning_sep.settings import Count, check_value, setting_names
from lightning_sep.spatial import SPATIAL_STAGES


def open_model(model: str, overrides: Sequence[str], device: str) -> Separator:
    """`spatial=NAME` and `spatial.KEY=VALUE` change the spatial stage; `refiners=N` keeps the first N refiners."""
    given = parse(overrides)
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError) as error:
        raise LightningSepError(f"--device {device}: {first_line(error)}") from None
    separator = load(model, device)

    kept = check_value("refiners", given.pop("refiners", len(separator.refiners)), Count)
    if kept > len(separator.refiners):
        raise LightningSepError(f"refiners={kept}: the model has {len(separator.refiners)}")
    del separator.refiners[kept:]

    spatial = (
        group_file("spatial", str(given.pop("spatial"))) if "spatial" in given else separator.describe()["spatial"]
    )
    keys = {f"spatial.{name}": name for name in setting_names(SPATIAL_STAGES[spatial["name"]])}
    for key, value in given.items():
        if key not in keys:
            raise unknown("setting", key, ["spatial", "refiners", *keys])
        spatial[keys[key]] = value
    separator.spatial = SPATIAL_STAGES.build(spatial).to(device)
    return separator
