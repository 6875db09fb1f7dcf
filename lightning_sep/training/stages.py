"""The stages of a run: each trains one network, or one depth of it, starting from the chain that the last one left."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lightning_sep.audio.stft import fft_size_for
from lightning_sep.errors import LightningSepError
from lightning_sep.networks import REFINERS
from lightning_sep.separation.chain import Separator
from lightning_sep.training.schema import Config


@dataclass(frozen=True)
class Stage:
    part: int  # the index in `Separator.networks`
    depth: int | None = None  # hidden layers so far, in greedy layer-wise training

    @property
    def name(self) -> str:
        return (f"refiner{self.part}" if self.part else "estimator") + (f"_depth{self.depth}" if self.depth else "")


def describe_chain(config: Config, sources: Sequence[str], sample_rate: int) -> dict[str, Any]:
    """The description of the finished chain."""
    model = config["model"]
    return {
        "sources": list(sources),
        "sample_rate": sample_rate,
        "stft": {**model["stft"], "n_fft": model["stft"].get("n_fft") or fft_size_for(sample_rate)},
        "estimator": model["estimator"],
        "refiners": [model.get("refiner")] * model.get("refiners", 0),
        "spatial": config["spatial"],
    }


def plan(outline: Separator, layerwise: bool) -> list[Stage]:
    """The stages that build up `outline`, a chain that need have no weights."""
    if not layerwise:
        return [Stage(part) for part in range(len(outline.networks))]
    stages = []
    for part, network in enumerate(outline.networks):
        if not hasattr(network, "grow"):
            raise LightningSepError(f"model.layerwise: {type(network).__name__} cannot grow layer by layer")
        stages += [Stage(part, depth + 1) for depth in range(network.settings["hidden_layers"])]  # type: ignore
    return stages


def extend(previous: Separator | None, stage: Stage, outline: Separator) -> Separator:
    """The chain that a stage starts from: the previous one with one more network or layer, newly initialised."""
    description = outline.describe()
    settings = [description["estimator"], *description["refiners"]][stage.part]
    if stage.depth:
        settings["hidden_layers"] = 1
    if previous is None:
        return Separator.from_description({**description, "refiners": []})
    if stage.part == len(previous.networks):
        previous.refiners.append(REFINERS.build(settings))
    else:
        previous.networks[stage.part].grow()  # type: ignore[operator]
    return previous
