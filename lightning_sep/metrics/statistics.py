"""Summaries of scores in which NaN means undefined."""

import warnings

import numpy as np


def median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The median of the defined values; NaN where there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(values, axis=axis)
