"""Runs the Triton kernels on tensors: one launch forward and one backward, whatever the number of updates."""

import contextlib
import functools
from typing import Any

import torch
import triton
from torch import Tensor

from lightning_sep.spatial.em import triton_kernels, with_adjoint
from lightning_sep.spatial.em.rule import LEAST_TRACE, Rule
from lightning_sep.spatial.em.with_adjoint import Kept, Kernels, Problem
from lightning_sep.spatial.stage import frame_mask

WARPS = 4
_ELEMENTS = 32 * WARPS * 4  # of a block's matrices for all sources: few enough per thread to stay in registers


def runs_on(device: torch.device) -> bool:
    """Under TRITON_INTERPRET=1 the kernels are Python, and take CPU tensors."""
    return device.type == "cuda" or (
        device.type == "cpu" and not isinstance(triton_kernels.forward, triton.JITFunction)
    )


def settings(channels: int, sources: int, rule: Rule) -> dict[str, Any]:
    """What a kernel is compiled for."""
    wide, many = (triton.next_power_of_2(count) for count in (channels, sources))
    shape = channels, sources, wide, many, min(128, max(2, _ELEMENTS // (many * wide**2)))
    return {"shape": shape, "weighted": rule.weighted, "simplified": rule.simplified, "normalize": rule.normalize}


def _launch(kernel: Any, problem: Problem, floor: Tensor, rule: Rule, *tensors: Tensor | None) -> None:
    (batch, sources, bins, frames), device = problem.psd.shape, problem.psd.device
    constants = floor.new_full((2,), LEAST_TRACE)
    constants[:1].fill_(rule.regularization)  # made there, since a copy from the host would wait
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(batch * bins,)](
            *problem,
            floor,
            constants,
            *tensors,
            bins,
            frames,
            rule.updates,
            **settings(problem.mixture.shape[1], sources, rule),
            num_warps=WARPS,
        )


def forward(
    problem: Problem, covariance: Tensor, rule: Rule, images: bool, spectra: bool, keep: bool
) -> tuple[Tensor | None, Tensor | None, Kept]:
    """See `with_adjoint.Kernels`."""
    mixture, psd, lengths = problem
    (batch, sources, bins, _), channels = psd.shape, mixture.shape[1]
    per_frame = torch.linalg.vector_norm(mixture, dim=(1, 2, 4), dtype=torch.float64).square()
    energy = torch.where(frame_mask(lengths, psd).flatten(1), per_frame, 0).sum(dim=1)
    floor = rule.psd_floor * torch.where(energy > 0, energy / (channels * bins * lengths), 1.0)
    history = energy.new_empty(batch, bins, (2 * rule.updates + 1) * keep, sources, channels**2)
    found = (
        psd.new_zeros(batch, sources, *mixture.shape[1:]) if images else None,
        torch.zeros_like(psd) if spectra else None,
    )
    _launch(
        triton_kernels.forward, problem, floor, rule, torch.view_as_real(covariance), history if keep else None, *found
    )
    return *found, Kept(energy, floor, history)


def backward(
    problem: Problem,
    kept: Kept,
    d_images: Tensor | None,
    d_spectra: Tensor | None,
    d_covariance: Tensor,
    rule: Rule,
    of_mixture: bool,
) -> tuple[Tensor | None, Tensor, Tensor]:
    """See `with_adjoint.Kernels`."""
    mixture, psd, _ = problem
    d_mixture = torch.zeros_like(mixture, dtype=torch.float64) if of_mixture else None
    d_psd = torch.zeros_like(psd, dtype=torch.float64)
    given = kept.history, d_images, d_spectra, torch.view_as_real(d_covariance)
    _launch(triton_kernels.backward, problem, kept.floor, rule, *given, d_mixture, d_psd)
    floored = psd < kept.floor[:, None, None, None]
    d_floor = torch.where(floored, d_psd, 0).sum(dim=(1, 2, 3))
    return None if d_mixture is None else d_mixture.to(psd.dtype), d_psd.masked_fill_(floored, 0).to(psd.dtype), d_floor


run = functools.partial(with_adjoint.run, Kernels(forward, backward))
