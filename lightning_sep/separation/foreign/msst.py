"""What the families of MSST (Music-Source-Separation-Training) share: weights in a `.ckpt`, settings in a YAML file."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from lightning_sep.data.grouping import remainder_name
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.storage import lacking, model_file, pickles
from lightning_sep.separation.storage.families import Contents, Family
from lightning_sep.settings import Size, check_value

Settings = dict[str, Any]


def section(settings: Settings, key: str) -> Settings:
    return check_value(key, settings.get(key) or {}, Settings)


def refuse_others(options: Settings, known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            raise LightningSepError(f"the option model.{name}={options[name]} is not supported")


def instruments(settings: Settings) -> list[str]:
    return check_value("training.instruments", section(settings, "training").get("instruments"), list[str])


def sources_for(settings: Settings, stems: int, key: str) -> tuple[list[str], int | None]:
    """Their names, and the index of the one that has no head. `key` is the option that gave the number of `stems`."""
    names, target = instruments(settings), section(settings, "training").get("target_instrument")
    if target and target not in names:
        raise LightningSepError(f"training.target_instrument={target} is not among training.instruments")
    if stems == len(names) > 1:
        return names, None
    if stems != 1 or not (target or len(names) in (1, 2)):
        raise LightningSepError(f"{key}={stems} does not fit the {len(names)} training.instruments")
    if not target and len(names) == 2:
        warn(f"the model has one output and no training.target_instrument; it is taken for the first, '{names[0]}'")
    target = target or names[0]
    if len(names) != 2:  # the remainder is then none of the other instruments, but all of them
        names = [target, remainder_name(target.casefold())]
    return names, 1 - names.index(target)


def chunked(settings: Settings, estimator: Settings, stems: int, key: str) -> tuple[Settings, list[str], int]:
    """What `MSSTFamily.network` returns, for a `ChunkedEstimator`."""
    model, audio, inference = (section(settings, name) for name in ("model", "audio", "inference"))
    sources, remainder = sources_for(settings, stems, key)
    rate = check_value("audio.sample_rate", audio.get("sample_rate", model.get("sample_rate", 44100)), Size)
    length = check_value("audio.chunk_size", inference.get("chunk_size", audio.get("chunk_size")), Size)
    cutting = {"segment": length / rate, "overlaps": inference.get("num_overlap", 2)}
    return estimator | cutting | {"normalize": bool(inference.get("normalize")), "remainder": remainder}, sources, rate


class MSSTFamily(Family):
    needs_config = True
    sign: str  # matches the start of one of its weights' names
    options: Collection[str] = ()  # those under `model`, which tell its YAML file from another family's

    def recognises(self, contents: Contents) -> bool:
        names = list(map(str, contents.weights(read=False)))
        return any(re.match(self.sign, name) for name in names) and not lacking.by_weights(names)

    def describes(self, settings: Settings) -> bool:
        model = settings.get("model") or {}
        return isinstance(model, dict) and (not model or any(name in self.options for name in model))

    def network(self, settings: Settings, names: Collection[str]) -> tuple[Settings, list[str], int]:
        """From the YAML file and the weights' names: the estimator's description, the sources and the sample rate."""
        raise NotImplementedError

    def renamed(self, weights: dict[str, Tensor], estimator: Settings) -> Mapping[str, Tensor]:
        """The weights as the estimator has them."""
        return weights

    def fft_size(self, estimator: Settings) -> Any:
        return estimator["n_fft"]

    def terms(self, path: Path) -> str:
        return f"the weights of {path.name} are under their publisher's terms, and so is what is tuned from them"

    def read(self, contents: Contents, config: Path | None) -> Separator:
        path, settings = contents.path, contents.settings(config, self.title)
        weights = pickles.own_tensors(contents.weights(), path)
        if not self.describes(settings):
            other = f"; it describes {name}" if (name := lacking.by_settings(settings)) else ""
            raise LightningSepError(f"{config}: is not the configuration of {self.title}, which {path.name} is{other}")
        try:
            estimator, sources, rate = self.network(settings, weights.keys())
        except LightningSepError as error:
            raise LightningSepError(f"{config}: {error}") from None
        own = self.renamed(weights, estimator)
        return model_file.around(estimator, own, sources, rate, self.fft_size(estimator), self.terms(path), path)
