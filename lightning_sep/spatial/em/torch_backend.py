"""The EM in PyTorch operations, for gradients and GPUs. `em.rule` has the algebra and the packed layout.

Frequencies are independent, so (batch, frequency) is flattened into one axis of *rows*.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_sep.spatial.em.rule import LEAST_TRACE, Rule
from lightning_sep.spatial.stage import SpatialResult, frame_mask

# Elements in one set of per-frame matrices. A CPU wants them in cache, an accelerator wants few launches.
_CHUNK_CPU, _CHUNK_OTHER = 2**18, 2**22


def pack(matrix: Tensor) -> Tensor:
    """Hermitian (..., I, I) -> real (..., I²)"""
    return (matrix.real.triu() - matrix.imag.tril(-1)).flatten(-2)


def unpack(packed: Tensor, channels: int) -> Tensor:
    """real (..., I²) -> Hermitian (..., I, I)"""
    square = packed.unflatten(-1, (channels, channels))
    lower = square.tril(-1)
    return torch.complex(square.triu() + square.triu(1).mT, lower.mT - lower)


def _solve_stereo(covariance: Tensor, mixture: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The planes of Rx⁻¹ and of y, in closed form."""
    left, real, imag, right = covariance.unbind(1)
    scale = (left * right - real * real - imag * imag).reciprocal()
    negative = -scale
    left, real, imag, right = right * scale, real * negative, imag * negative, left * scale
    x0_real, x1_real, x0_imag, x1_imag = mixture.unbind(1)
    whitened = [
        (left * x0_real).addcmul(real, x1_real).addcmul(imag, x1_imag, value=-1),
        (right * x1_real).addcmul(real, x0_real).addcmul(imag, x0_imag),
        (left * x0_imag).addcmul(real, x1_imag).addcmul(imag, x1_real),
        (right * x1_imag).addcmul(real, x0_imag).addcmul(imag, x0_real, value=-1),
    ]
    return [left, real, imag, right], whitened


def _solve(covariance: Tensor, mixture: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The planes of Rx⁻¹ and of y = Rx⁻¹x, each (row, frame).

    covariance: Rx, packed (row, I², frame). mixture: (row, 2I, frame), real parts before imaginary, as y is.
    """
    channels = mixture.shape[1] // 2
    if channels == 2:
        return _solve_stereo(covariance, mixture)
    # The sweep operator on whole planes: batched LAPACK calls on tiny matrices are several times slower.
    real, imag = {}, {}
    planes = covariance.unbind(1)
    for i in range(channels):
        for m in range(i, channels):
            real[i, m] = planes[i * channels + m]
            if i < m:
                imag[i, m] = planes[m * channels + i]

    def entry(i: int, m: int) -> tuple[Tensor, Tensor]:
        return (real[i, m], imag[i, m]) if i < m else (real[m, i], -imag[m, i])

    for k in range(channels):
        pivot = real[k, k].reciprocal()
        column = {i: entry(i, k) for i in range(channels) if i != k}
        for i, (a, b) in column.items():
            a, b = a * pivot, b * pivot
            for m, (c, d) in column.items():
                if i <= m:
                    real[i, m] = real[i, m].addcmul(a, c, value=-1).addcmul(b, d, value=-1)
                if i < m:
                    imag[i, m] = imag[i, m].addcmul(b, c, value=-1).addcmul(a, d)
            real[min(i, k), max(i, k)], imag[min(i, k), max(i, k)] = a, (b if i < k else -b)
        real[k, k] = -pivot
    real, imag = {key: -plane for key, plane in real.items()}, {key: -plane for key, plane in imag.items()}

    x = mixture.unbind(1)
    y_real, y_imag = [], []
    for i in range(channels):
        sum_real, sum_imag = real[i, i] * x[i], real[i, i] * x[channels + i]
        for m in range(channels):
            if m != i:
                a, b = entry(i, m)
                sum_real = sum_real.addcmul(a, x[m]).addcmul(b, x[channels + m], value=-1)
                sum_imag = sum_imag.addcmul(a, x[channels + m]).addcmul(b, x[m])
        y_real.append(sum_real)
        y_imag.append(sum_imag)
    inverse = [real[i, m] if i <= m else imag[m, i] for i in range(channels) for m in range(channels)]
    return inverse, y_real + y_imag


def _solve_whole(covariance: Tensor, mixture: Tensor) -> tuple[Tensor, Tensor]:
    """Rx⁻¹ and y as complex matrices, (row, frame, I, I or 1). `_solve` would fill an exported graph with I³ nodes."""
    inverse = torch.linalg.inv_ex(unpack(covariance.mT, mixture.shape[1] // 2))[0]
    return inverse, inverse @ torch.complex(*mixture.mT.chunk(2, dim=2))[..., None]


def _innovation(mixture: Tensor, psd: Tensor, covariance: Tensor, rule: Rule) -> Tensor:
    """D, packed (row, I², frame)."""
    channels = covariance.shape[-1]
    if torch.compiler.is_exporting():
        prior, whitened = _solve_whole(pack(covariance).mT @ psd, mixture)
        return pack(whitened * whitened.mH if rule.simplified else whitened * whitened.mH - prior).mT
    inverse, y = _solve(pack(covariance).mT @ psd, mixture)
    planes = []
    for i in range(channels):
        for m in range(channels):
            if i <= m:
                planes.append((y[i] * y[m]).addcmul(y[channels + i], y[channels + m]))
            else:
                planes.append((y[channels + m] * y[i]).addcmul(y[m], y[channels + i], value=-1))
    if not rule.simplified:
        planes = [outer - prior for outer, prior in zip(planes, inverse, strict=True)]
    return torch.stack(planes, dim=1)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _update(mixture: Tensor, psd: Tensor, valid: Tensor, covariance: Tensor, rule: Rule) -> Tensor:
    """One spatial update and 1.21. psd: (row, source, frame); valid: (row, 1, frame); R: (row, source, I, I)."""
    channels = covariance.shape[-1]
    weight = psd * valid if rule.weighted else valid
    total = weight.sum(dim=-1, keepdim=True)
    mean = (weight * psd) @ _innovation(mixture, psd, covariance, rule).mT / torch.where(total > 0, total, 1.0)
    updated = covariance @ unpack(mean, channels) @ covariance
    if not rule.simplified:
        updated = updated + covariance
    identity = torch.eye(channels, dtype=updated.dtype, device=updated.device)
    updated = torch.where(_trace(updated)[..., None, None] > LEAST_TRACE, updated, identity)
    level = _trace(updated)[..., None, None] / channels
    updated = updated + rule.regularization * level * identity
    # Rounding leaves a tiny non-Hermitian part, which the next products would amplify.
    return unpack(pack(updated / level if rule.normalize else updated), channels)


def _spectra(mixture: Tensor, psd: Tensor, before: Tensor, after: Tensor, rule: Rule) -> Tensor:
    """z (1.8), (row, source, frame)."""
    channels = before.shape[-1]
    ratio = torch.linalg.solve_ex(after, before).result
    # In the trace of a product, each packed off-diagonal plane stands for two entries.
    twice = 2 - torch.eye(channels, dtype=psd.dtype, device=psd.device).flatten()
    spectra = psd * ((pack(before @ ratio) * twice) @ _innovation(mixture, psd, before, rule))
    if not rule.simplified:
        spectra = spectra + _trace(ratio)[..., None]
    return (spectra * psd / channels).clamp_min(0)


def _images(mixture: Tensor, psd: Tensor, covariance: Tensor, dtype: torch.dtype) -> Tensor:
    """v R y (1.4), complex (row, source, channel, frame)."""
    if torch.compiler.is_exporting():
        y = _solve_whole(pack(covariance).mT @ psd, mixture)[1][..., 0].mT
        return (covariance @ y[:, None] * psd[:, :, None]).to(dtype.to_complex())
    _, whitened = _solve(pack(covariance).mT @ psd, mixture)
    real, imag = covariance.real, covariance.imag
    as_real = torch.cat([torch.cat([real, -imag], dim=-1), torch.cat([imag, real], dim=-1)], dim=-2)
    projected = (as_real.flatten(1, 2) @ torch.stack(whitened, dim=1)).unflatten(1, as_real.shape[1:3])
    return torch.complex(*(projected * psd[:, :, None]).to(dtype).chunk(2, dim=2))


def _gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], needed: Sequence[bool], gradient: Tensor
) -> list[Tensor | None]:
    """Compute `function(*inputs)` again, and pass `gradient` back to the inputs that need one."""
    leaves = [tensor.detach().requires_grad_(need) for tensor, need in zip(inputs, needed, strict=True)]
    with torch.enable_grad():
        output = function(*leaves)
    found = iter(torch.autograd.grad(output, [leaf for leaf in leaves if leaf.requires_grad], gradient))
    return [next(found) if need else None for need in needed]


class _Recomputed(torch.autograd.Function):
    """`function(*inputs)`, keeping only the inputs for the backward pass.

    `torch.utils.checkpoint` would record the many small operations, which costs time and memory.
    """

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_gradients(ctx.function, ctx.saved_tensors, ctx.needs_input_grad[1:], gradient)


class _Updates(torch.autograd.Function):
    """The covariances before and after the last of K ≥ 1 updates. Each update keeps only its R for the backward pass.

    They go into one tensor: small ones, kept between the large temporaries, would stop the heap from reusing those.
    """

    @staticmethod
    def forward(ctx: Any, rule: Rule, mixture: Tensor, psd: Tensor, valid: Tensor, covariance: Tensor) -> Tensor:
        history = covariance.new_empty(rule.updates + 1, *covariance.shape)
        history[0] = covariance
        for k in range(rule.updates):
            history[k + 1] = _update(mixture, psd, valid, history[k], rule)
        ctx.rule = rule
        ctx.save_for_backward(mixture, psd, valid, history)
        return history[-2:].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *fixed, history = ctx.saved_tensors
        needed = ctx.needs_input_grad[1:4]
        totals = [torch.zeros_like(tensor) if need else None for tensor, need in zip(fixed, needed, strict=True)]
        carried: Any = gradient[1]
        for k in reversed(range(ctx.rule.updates)):
            *found, carried = _gradients(
                partial(_update, rule=ctx.rule), [*fixed, history[k]], [*needed, True], carried
            )
            if k == ctx.rule.updates - 1:
                carried = carried + gradient[0]
            for total, part in zip(totals, found, strict=True):
                if total is not None and part is not None:
                    total += part
        return None, *totals, carried


def _run_rows(
    mixture: Tensor,
    psd: Tensor,
    covariance: Tensor,
    valid: Tensor,
    floor: Tensor,
    rule: Rule,
    images: bool,
    spectra: bool,
) -> tuple[Tensor | None, Tensor | None, Tensor]:
    dtype = mixture.real.dtype
    planes = torch.cat([mixture.real, mixture.imag], dim=1).double()
    psd = torch.maximum(psd.double(), floor).contiguous()
    before = covariance
    if torch.compiler.is_exporting():  # which takes neither a backward pass nor writing into the history
        for _ in range(rule.updates):
            before, covariance = covariance, _update(planes, psd, valid, covariance, rule)
    elif rule.updates:
        before, covariance = _Updates.apply(rule, planes, psd, valid, covariance)
    return (
        _Recomputed.apply(partial(_images, dtype=dtype), planes, psd, covariance) if images else None,
        (_Recomputed.apply(partial(_spectra, rule=rule), planes, psd, before, covariance) * valid).to(dtype)
        if spectra
        else None,
        covariance,
    )


def run(
    mixture: Tensor, psd: Tensor, covariance: Tensor, lengths: Tensor | None, rule: Rule, images: bool, spectra: bool
) -> SpatialResult:
    """`MultichannelEM.run`, on checked inputs."""
    batch, channels, bins, frames = mixture.shape
    valid = torch.ones(batch, 1, 1, frames, dtype=torch.bool, device=mixture.device)
    if lengths is not None:
        valid = frame_mask(lengths, mixture)
        mixture, psd = torch.where(valid, mixture, 0), torch.where(valid, psd, 0)
    mixture = mixture.resolve_conj()
    energy = torch.linalg.vector_norm(torch.view_as_real(mixture), dim=(1, 2, 3, 4), dtype=torch.float64).square()
    power = energy / (channels * bins * valid.sum(dim=(1, 2, 3)).clamp_min(1))
    floor = rule.psd_floor * torch.where(power > 0, power, 1.0)

    budget = _CHUNK_CPU if mixture.device.type == "cpu" else _CHUNK_OTHER
    inputs = (mixture, psd, covariance, valid.double(), floor[:, None, None, None])
    rows = [tensor.transpose(1, 2).expand(-1, bins, *[-1] * (tensor.ndim - 2)).flatten(0, 1) for tensor in inputs]
    # An exported graph serves every length, so it cannot count chunks.
    whole = torch.compiler.is_exporting()
    chunks = [[each] if whole else each.split(max(1, budget // (frames * channels**2))) for each in rows]
    run_rows = partial(_run_rows, rule=rule, images=images, spectra=spectra)
    found_images, found_spectra, found_covariance = zip(*map(run_rows, *chunks), strict=True)

    def join(parts: tuple[Tensor, ...], frequency_axis: int) -> Tensor:
        return torch.cat(parts).unflatten(0, (batch, bins)).movedim(1, frequency_axis)

    return SpatialResult(
        images=join(found_images, 3) if images else None,
        spectra=join(found_spectra, 2) if spectra else None,
        spatial_covariance=join(found_covariance, 2),
    )
