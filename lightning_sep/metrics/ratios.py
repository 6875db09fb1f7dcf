"""Scores that are plain energy ratios and need no filter. All are in dB, in float64."""

import torch
from torch import Tensor

from lightning_sep.errors import LightningSepError


def check_pair(references: Tensor, estimates: Tensor) -> None:
    if references.ndim != 3 or references.shape != estimates.shape or references.numel() == 0:
        raise LightningSepError(
            "references and estimates must both be (source, channel, sample), "
            f"got {tuple(references.shape)} and {tuple(estimates.shape)}"
        )


def _energy(signal: Tensor) -> Tensor:
    return signal.double().square().sum()


def track_sdr(references: Tensor, estimates: Tensor) -> Tensor:
    """Whole-track SDR, 10 log10(‖s‖² / ‖ŝ - s‖²): two (source, channel, sample) -> (source,). NaN for a silent s."""
    check_pair(references, estimates)
    signal = torch.stack([_energy(reference) for reference in references])
    error = torch.stack([_energy(e.double() - r) for r, e in zip(references, estimates, strict=True)])
    return torch.where(signal > 0, 10 * torch.log10(signal / error), torch.nan)
