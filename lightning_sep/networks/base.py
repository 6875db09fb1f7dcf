"""The two roles that a network can have in the chain.

A constructor that names `bins`, `sources` (a count) or `sample_rate` gets them from the data. Decorate it with
`settings.checked`, which records the arguments for the model file.
"""

from typing import Any

from torch import Tensor, nn

from lightning_sep.settings import Registry


class Estimator(nn.Module):
    settings: dict[str, Any]

    def forward(self, mixture: Tensor) -> Tensor:
        """complex (batch, channel, frequency, frame) -> PSDs, real (batch, source, frequency, frame)"""
        raise NotImplementedError


class Refiner(nn.Module):
    settings: dict[str, Any]

    def forward(self, spectra: Tensor, mixture: Tensor) -> Tensor:
        """A spatial stage's power spectra (batch, source, frequency, frame) and the mixture -> better PSDs."""
        raise NotImplementedError


ESTIMATORS: Registry[Estimator] = Registry("estimator")
REFINERS: Registry[Refiner] = Registry("refiner")
