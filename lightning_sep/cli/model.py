"""Opening MODEL with the overrides that `separate` and `evaluate` take."""

from collections.abc import Sequence
from typing import Any

from lightning_sep.aliases import forwarding
from lightning_sep.cli.messages import printable
from lightning_sep.devices import choose_device, describe_device
from lightning_sep.errors import LightningSepError, unknown
from lightning_sep.models import UNTRAINED
from lightning_sep.overrides import named_or_file, parse
from lightning_sep.separation.chain import Separator, Speeds
from lightning_sep.separation.storage.builtin import model_based
from lightning_sep.separation.storage.loading import load
from lightning_sep.settings import Count, check_value, setting_names
from lightning_sep.spatial import SPATIAL_STAGES
from lightning_sep.spatial.array.front_end import FrontEnd

__getattr__ = forwarding(__name__)


def _front_end(current: FrontEnd | None, given: dict[str, Any]) -> FrontEnd | None:
    """Takes its settings out of `given`."""
    changes = {key.partition(".")[2]: given.pop(key) for key in list(given) if key.startswith("front_end.")}
    if not check_value("front_end", given.pop("front_end", bool(current or changes)), bool | None):
        return None
    return FrontEnd(**{**(current.settings if current else {}), **changes})


def spatial_settings(current: dict[str, Any], given: dict[str, Any], *others: str) -> dict[str, Any]:
    """A stage's description after the settings in `given`. `others` are suggested for a key that it does not take."""
    spatial = (
        named_or_file("spatial", str(given.pop("spatial")), SPATIAL_STAGES) if "spatial" in given else dict(current)
    )
    names = set(setting_names(SPATIAL_STAGES[spatial["name"]])) - {"sample_rate", "hop"}
    keys = {f"spatial.{name}": name for name in names}
    for key, value in given.items():
        if key not in keys:
            raise unknown("setting", key, ["spatial", *others, *keys])
        spatial[keys[key]] = value
    return spatial


def introduce(separator: Separator) -> None:
    print(describe_device(separator.device), flush=True)
    if terms := separator.provenance.get("terms"):
        print(printable(f"Terms: {' '.join(terms.split())}"), flush=True)


def open_model(model: str, overrides: Sequence[str], device: str) -> Separator:
    """`spatial=NAME` and `spatial.KEY=VALUE` change the spatial stage; `refiners=N` keeps the first N refiners;
    `front_end=true`, `front_end=false` and `front_end.KEY=VALUE` add, remove or change the alignment;
    `speeds=[0.9,1.1]` averages over other speeds; `talkers=N` is for `ssem` and `baem`, and `config=FILE` for a
    RoFormer.
    """
    given = parse(overrides)
    device = choose_device(device)
    separator = (
        model_based(model, given.pop("talkers", 1))
        if model in UNTRAINED
        else load(model, config=given.pop("config", None))
    )

    kept = check_value("refiners", given.pop("refiners", len(separator.refiners)), Count)
    if kept > len(separator.refiners):
        raise LightningSepError(f"refiners={kept}: the model has {len(separator.refiners)}")
    del separator.refiners[kept:]
    separator.front_end = _front_end(separator.front_end, given)

    speeds = check_value("speeds", given.pop("speeds", None), Speeds | None)
    spatial = spatial_settings(separator.describe()["spatial"], given, "refiners", "front_end", "speeds")
    separator.spatial = SPATIAL_STAGES.build(spatial, sample_rate=separator.sample_rate, hop=separator.stft.hop)
    if speeds and separator.needs_true_delays:
        raise LightningSepError("speeds: cannot be used with a front end, or with a stage that is fitted to the audio")
    separator.speeds = separator.speeds if speeds is None else speeds
    return separator.to(device)
