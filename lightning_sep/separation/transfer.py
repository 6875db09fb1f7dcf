"""Carrying a trained chain over to other sources or settings."""

from collections.abc import Sequence
from typing import Any

from lightning_sep.errors import LightningSepError
from lightning_sep.separation.chain import Separator, part_name


def portable(separator: Separator) -> dict[str, Any]:
    """A chain's description in which only the heads depend on the number of sources."""
    description = separator.describe()
    for settings, network in zip([description["estimator"], *description["refiners"]], separator.networks, strict=True):
        settings.update(network.fixed_sizes())
        for key in ("bins", "sources", "sample_rate"):
            settings.pop(key, None)
    for key in ("sample_rate", "hop"):
        description["spatial"].pop(key, None)
    return description


def new_sources(parent: Separator, child: Separator) -> list[str]:
    known = {name.casefold() for name in parent.sources}
    return [name for name in child.sources if name.casefold() not in known]


def transfer(parent: Separator, child: Separator) -> list[str]:
    """Fill `child` from `parent`, matching output heads by source name. Returns an account, a line per source."""
    if (child.sample_rate, child.stft.describe()) != (parent.sample_rate, parent.stft.describe()):
        raise LightningSepError("the sample rate and STFT of a trained model cannot change; the data is resampled")
    if len(child.refiners) > len(parent.refiners) > 0:  # an estimator alone may get refiners, which start untrained
        raise LightningSepError(f"model.refiners={len(child.refiners)}: the model has {len(parent.refiners)}")
    known = [name.casefold() for name in parent.sources]
    origins = [known.index(name.casefold()) if name.casefold() in known else None for name in child.sources]
    for part, (network, trained) in enumerate(zip(child.networks, parent.networks, strict=False)):
        try:
            network.adopt(trained, origins)
        except (RuntimeError, KeyError):
            raise LightningSepError(f"{part_name(part)}: the sizes of a trained network cannot change") from None
    child.provenance = {"training_tracks": list(parent.provenance.get("training_tracks", []))}
    account = [
        f"{name}: {'new head' if origin is None else 'head kept'}"
        for name, origin in zip(child.sources, origins, strict=True)
    ]
    return account + [f"{name}: head dropped" for index, name in enumerate(parent.sources) if index not in origins]


def adapt(separator: Separator, sources: Sequence[str]) -> Separator:
    """A copy of a trained chain for other sources: heads are kept where the name exists, and new where it does not."""
    adapted = Separator.from_description({**portable(separator), "sources": sources})
    transfer(separator, adapted)
    return adapted
