"""Networks as plain modules. Importing one registers its name."""

from lightning_sep.networks.base import ESTIMATORS, REFINERS, Estimator, Network, Refiner
from lightning_sep.networks.dnn import DNN, DNNRefiner

__all__ = ["DNN", "ESTIMATORS", "REFINERS", "DNNRefiner", "Estimator", "Network", "Refiner"]
