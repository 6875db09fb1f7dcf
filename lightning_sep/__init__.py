"""Multichannel audio source separation with PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that `lightning-sep --help` does not wait for torch.
_EXPORTS = {
    "BSSEval": "metrics.metric",
    "DNN": "networks.dnn",
    "DNNRefiner": "networks.dnn",
    "LightningSepError": "errors",
    "MultichannelEM": "spatial.em",
    "NugrahaModule": "training.nugraha",
    "RatioMask": "spatial.mask",
    "STFT": "audio.stft",
    "SeparationDataModule": "data.datamodule",
    "SeparationScores": "training.scores",
    "Separator": "separation.chain",
    "adapt": "separation.transfer",
    "bss_eval": "metrics.bss",
    "bss_sdr": "metrics.bss",
    "load": "separation.loading",
    "save": "separation.model_file",
    "si_sdr": "metrics.ratios",
    "track_sdr": "metrics.ratios",
}
__all__ = sorted(_EXPORTS)

if TYPE_CHECKING:
    from lightning_sep.audio.stft import STFT as STFT
    from lightning_sep.data.datamodule import SeparationDataModule as SeparationDataModule
    from lightning_sep.errors import LightningSepError as LightningSepError
    from lightning_sep.metrics.bss import bss_eval as bss_eval
    from lightning_sep.metrics.bss import bss_sdr as bss_sdr
    from lightning_sep.metrics.metric import BSSEval as BSSEval
    from lightning_sep.metrics.ratios import si_sdr as si_sdr
    from lightning_sep.metrics.ratios import track_sdr as track_sdr
    from lightning_sep.networks.dnn import DNN as DNN
    from lightning_sep.networks.dnn import DNNRefiner as DNNRefiner
    from lightning_sep.separation.chain import Separator as Separator
    from lightning_sep.separation.loading import load as load
    from lightning_sep.separation.model_file import save as save
    from lightning_sep.separation.transfer import adapt as adapt
    from lightning_sep.spatial.em import MultichannelEM as MultichannelEM
    from lightning_sep.spatial.mask import RatioMask as RatioMask
    from lightning_sep.training.nugraha import NugrahaModule as NugrahaModule
    from lightning_sep.training.scores import SeparationScores as SeparationScores


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
