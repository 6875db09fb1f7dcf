"""Spatial stages: a mixture and source spectra in, source images out. Importing one registers its name."""

from lightning_sep.spatial.direct import DirectEstimates
from lightning_sep.spatial.em.layer import MultichannelEM
from lightning_sep.spatial.fitted.cnmf import CNMF
from lightning_sep.spatial.fitted.fasst import BAEM, SSEM
from lightning_sep.spatial.fitted.mnmf import PanningMNMF
from lightning_sep.spatial.mask import RatioMask
from lightning_sep.spatial.stage import SPATIAL_STAGES, SpatialResult, SpatialStage

__all__ = [
    "BAEM",
    "CNMF",
    "SPATIAL_STAGES",
    "SSEM",
    "DirectEstimates",
    "MultichannelEM",
    "PanningMNMF",
    "RatioMask",
    "SpatialResult",
    "SpatialStage",
]
