"""Complex angular central Gaussians (Ito et al., 2016), guided by who speaks when (Boeddeker et al., 2018).

For the direction z = x / |x| of a bin and q = zᴴB⁻¹z, a class's posterior is proportional to its activity and weight
over det B · q^channels, and its new B to Σ posterior · zzᴴ / q.

People move, so B holds only for a short time. Instead of fitting a window round every turn, which goes over each frame
many times, this cuts the frames into segments. An iteration sums over each segment once, and a segment's B comes from
the sums of those around it, the nearer the more.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from lightning_sep.audio.stft import power
from lightning_sep.spatial import bands, hermitian
from lightning_sep.spatial.bands import TILE, TINY, Backend

# Added to the diagonal of zzᴴ, as a faint white noise would be. Added to B alone, it would favour some classes
# wherever a channel is dead. Times channels², it is a little above single precision's rounding error in q.
_LOADING = 1e-6


def _plain(signal: Tensor, activity: Tensor, window: Tensor, iterations: int) -> Tensor:
    """activity: (segment, frame of the segment, class)"""
    (channels, frames, _), (segments, length, _) = signal.shape, activity.shape
    x = nn.functional.pad(signal.permute(2, 1, 0).to(torch.complex128), (0, 0, 0, segments * length - frames))
    x = x.unflatten(1, (segments, length))
    powers = power(x).mean(dim=-1, keepdim=True)
    audible, identity = powers > TINY, torch.eye(channels, dtype=powers.dtype, device=x.device)
    products = hermitian.pack(hermitian.outer(x * powers.clamp_min(TINY).rsqrt()))
    products = products + _LOADING * channels**2 * identity.flatten()
    distance = (torch.arange(segments, device=x.device)[:, None] - torch.arange(segments, device=x.device)).abs()
    sharing = nn.functional.pad(window[len(window) // 2 :], (0, segments))[distance]

    def shared(sums: Tensor) -> Tensor:
        return torch.einsum("ab,fb...->fa...", sharing, sums)

    counts = shared(activity.sum(dim=1)[None]).clamp_min(TINY)
    posteriors, distances = audible * activity / activity.sum(dim=-1, keepdim=True).clamp_min(TINY), powers.new_ones(())
    for _ in range(iterations):
        shapes = hermitian.unpack(shared((posteriors / distances).mT @ products)) + TINY * identity
        shapes = shapes / hermitian.trace(shapes)[..., None, None]
        factor = torch.linalg.cholesky_ex(shapes).L
        inverse = torch.linalg.solve_triangular(factor, identity.to(factor.dtype), upper=False)
        root = (2 * factor.diagonal(dim1=-2, dim2=-1).real.log().mean(dim=-1, keepdim=True)).exp()  # of det B
        forms = hermitian.pack(inverse.mH @ inverse) * (2 - identity).flatten() * root
        distances = (products @ forms.mT).clamp_min(1e-8)
        weights = (shared(posteriors.sum(dim=2)) / counts).clamp_min(1e-6)
        scores = weights.log()[:, :, None] - channels * distances.log()
        posteriors = audible * (activity > 0) * torch.where(activity > 0, scores, -1e9).softmax(dim=-1)
    return (posteriors * powers).flatten(1, 2)[:, :frames].permute(2, 1, 0).to(signal.real.dtype)


def guided_psd(
    signal: Tensor, activity: Tensor, segment: float, memory: float, iterations: int, backend: Backend
) -> Tensor:
    """Each class's posterior times the mean power of (channel, frame, frequency): real (class, frame, frequency).

    activity: boolean (class, frame), on the CPU
    segment, memory: in frames. The share of another segment's sums falls by 1/e with every `memory` frames between.
    """
    (channels, frames, bins), classes = signal.shape, len(activity)
    length = TILE * max(1, min(round(segment / TILE), -(-frames // TILE)))
    segments = -(-frames // length)
    reach = min(segments - 1, int(5 * memory / length))
    window = torch.exp(-torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu").abs() * length / memory)
    active = nn.functional.pad(activity.double(), (0, segments * length - frames)).unflatten(1, (segments, length))
    if bands.takes_kernel(backend, signal):
        from lightning_sep.spatial.fitted import guided_kernel

        tiles = active.reshape(classes, -1, TILE)[:, : -(-frames // TILE)].transpose(0, 1)
        found, arrays = np.zeros((classes, frames, bins), np.float32), (signal, tiles, active.sum(dim=2).T, window)
        loading = _LOADING * channels**2
        bands.run_kernel(guided_kernel.run, *map(bands.single, arrays), found, length, iterations, loading)
        return torch.from_numpy(found).to(signal.real.dtype)
    active, window = active.permute(1, 2, 0).to(signal.device), window.to(signal.device)
    plain = partial(_plain, activity=active, window=window, iterations=iterations)
    return bands.in_bands(plain, 16 * frames * max(channels**2, classes), signal)
