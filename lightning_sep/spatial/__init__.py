"""Spatial stages: a mixture and source spectra in, source images out. Importing one registers its name."""

from lightning_sep.spatial.direct import DirectEstimates
from lightning_sep.spatial.em import MultichannelEM
from lightning_sep.spatial.mask import RatioMask
from lightning_sep.spatial.stage import SPATIAL_STAGES, SpatialResult, SpatialStage

__all__ = ["SPATIAL_STAGES", "DirectEstimates", "MultichannelEM", "RatioMask", "SpatialResult", "SpatialStage"]
