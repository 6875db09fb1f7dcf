"""Multichannel audio source separation with PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that `lightning-sep --help` does not wait for torch.
_EXPORTS = {
    "BAEM": "spatial.fasst",
    "BSSEval": "metrics.metric",
    "BandSplitRNN": "networks.band_split",
    "CHiME3DataModule": "data.datamodule",
    "CNMF": "spatial.cnmf",
    "CNNAutoencoder": "networks.cnn_autoencoder",
    "CNNAutoencoderModule": "training.cnn_autoencoder",
    "DNN": "networks.dnn",
    "DNNA": "networks.grais",
    "DNNB": "networks.grais",
    "DNNRefiner": "networks.dnn",
    "DirectEstimates": "spatial.direct",
    "EndToEndModule": "training.end_to_end",
    "FrontEnd": "spatial.front_end",
    "GraisModule": "training.grais",
    "HTDemucs": "networks.htdemucs",
    "LightningSepError": "errors",
    "MaDTwinNet": "networks.mad_twinnet",
    "MaDTwinNetModule": "training.mad_twinnet",
    "MultichannelEM": "spatial.em",
    "NMFEnhancer": "networks.grais",
    "NugrahaModule": "training.nugraha",
    "PanningMNMF": "spatial.mnmf",
    "RatioMask": "spatial.mask",
    "RoFormer": "networks.roformer",
    "SSEM": "spatial.fasst",
    "STFT": "audio.stft",
    "SeparationDataModule": "data.datamodule",
    "SeparationScores": "training.scores",
    "Separator": "separation.chain",
    "adapt": "separation.transfer",
    "bss_eval": "metrics.bss",
    "bss_sdr": "metrics.bss",
    "downmix": "separation.downmix",
    "filter_estimates": "separation.estimates",
    "load": "separation.loading",
    "model_based": "separation.builtin",
    "save": "separation.model_file",
    "separate_blocks": "separation.blocks",
    "si_sdr": "metrics.ratios",
    "track_sdr": "metrics.ratios",
}
__all__ = sorted(_EXPORTS)

if TYPE_CHECKING:
    from lightning_sep.audio.stft import STFT as STFT
    from lightning_sep.data.datamodule import CHiME3DataModule as CHiME3DataModule
    from lightning_sep.data.datamodule import SeparationDataModule as SeparationDataModule
    from lightning_sep.errors import LightningSepError as LightningSepError
    from lightning_sep.metrics.bss import bss_eval as bss_eval
    from lightning_sep.metrics.bss import bss_sdr as bss_sdr
    from lightning_sep.metrics.metric import BSSEval as BSSEval
    from lightning_sep.metrics.ratios import si_sdr as si_sdr
    from lightning_sep.metrics.ratios import track_sdr as track_sdr
    from lightning_sep.networks.band_split import BandSplitRNN as BandSplitRNN
    from lightning_sep.networks.cnn_autoencoder import CNNAutoencoder as CNNAutoencoder
    from lightning_sep.networks.dnn import DNN as DNN
    from lightning_sep.networks.dnn import DNNRefiner as DNNRefiner
    from lightning_sep.networks.grais import DNNA as DNNA
    from lightning_sep.networks.grais import DNNB as DNNB
    from lightning_sep.networks.grais import NMFEnhancer as NMFEnhancer
    from lightning_sep.networks.htdemucs import HTDemucs as HTDemucs
    from lightning_sep.networks.mad_twinnet import MaDTwinNet as MaDTwinNet
    from lightning_sep.networks.roformer import RoFormer as RoFormer
    from lightning_sep.separation.blocks import separate_blocks as separate_blocks
    from lightning_sep.separation.builtin import model_based as model_based
    from lightning_sep.separation.chain import Separator as Separator
    from lightning_sep.separation.downmix import downmix as downmix
    from lightning_sep.separation.estimates import filter_estimates as filter_estimates
    from lightning_sep.separation.loading import load as load
    from lightning_sep.separation.model_file import save as save
    from lightning_sep.separation.transfer import adapt as adapt
    from lightning_sep.spatial.cnmf import CNMF as CNMF
    from lightning_sep.spatial.direct import DirectEstimates as DirectEstimates
    from lightning_sep.spatial.em import MultichannelEM as MultichannelEM
    from lightning_sep.spatial.fasst import BAEM as BAEM
    from lightning_sep.spatial.fasst import SSEM as SSEM
    from lightning_sep.spatial.front_end import FrontEnd as FrontEnd
    from lightning_sep.spatial.mask import RatioMask as RatioMask
    from lightning_sep.spatial.mnmf import PanningMNMF as PanningMNMF
    from lightning_sep.training.cnn_autoencoder import CNNAutoencoderModule as CNNAutoencoderModule
    from lightning_sep.training.end_to_end import EndToEndModule as EndToEndModule
    from lightning_sep.training.grais import GraisModule as GraisModule
    from lightning_sep.training.mad_twinnet import MaDTwinNetModule as MaDTwinNetModule
    from lightning_sep.training.nugraha import NugrahaModule as NugrahaModule
    from lightning_sep.training.scores import SeparationScores as SeparationScores


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
