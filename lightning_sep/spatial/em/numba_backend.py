"""Runs the CPU kernel on tensors, with the frequencies shared among PyTorch's number of threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from lightning_sep.spatial.em import kernel
from lightning_sep.spatial.em.rule import Rule
from lightning_sep.spatial.stage import SpatialResult

_LEAST_WORK = 2**15  # below this many values, starting a thread costs more than it saves
_WIDEST_BLOCK = 256


def block_width(frames: int) -> int:
    """Equal blocks with little padding, in whole unrolled vectors of 16."""
    blocks = max(1, math.ceil(frames / _WIDEST_BLOCK))
    return 16 * max(1, math.ceil(frames / blocks / 16))


def over_frequencies(bins: int, values: int, *tasks: Callable[[int, int], None]) -> None:
    """Run each task in turn on ranges [low, high) that cover the bins. `values` is the size of the input."""
    threads = max(1, min(torch.get_num_threads(), bins, values // _LEAST_WORK))
    edges = [bins * index // threads for index in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            list((pool.map if threads > 1 else map)(task, edges, edges[1:]))


def run(
    mixture: Tensor, psd: Tensor, covariance: Tensor, lengths: Tensor | None, rule: Rule, images: bool, spectra: bool
) -> SpatialResult:
    """`MultichannelEM.run`, on checked inputs."""
    batch, channels, bins, frames = mixture.shape
    sources = psd.shape[1]
    dtype = mixture.real.dtype
    # One compiled signature serves float32 and one float64; other mixes are widened.
    working = torch.float64 if torch.float64 in (dtype, psd.dtype) else torch.float32
    x = torch.view_as_real(mixture.detach().resolve_conj()).to(working).contiguous().flatten(-2).numpy()
    v = psd.detach().to(working).contiguous().numpy()
    r = covariance.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
    # NumPy asks for huge pages, which makes the first write to a large array several times faster.
    found_images = np.zeros((batch, sources, channels, bins, 2 * frames * images), x.dtype)
    found_spectra = np.zeros((batch, sources, bins, frames * spectra), x.dtype)
    counts = [frames] * batch if lengths is None else lengths.clamp(0, frames).tolist()

    energies = np.zeros((batch, bins))  # per frequency, so that their sum does not depend on the number of threads

    def measure(low: int, high: int) -> None:
        for item, count in enumerate(counts):
            energies[item, low:high] = kernel.energy(x[item], count, low, high)

    def separate(low: int, high: int) -> None:
        for item, count in enumerate(counts):
            energy = float(energies[item].sum())
            floor = rule.psd_floor * (energy / (channels * bins * count) if energy > 0 else 1.0)
            arrays = x[item], v[item], r[item].numpy(), found_images[item], found_spectra[item]
            if count:
                kernel.run(*arrays, count, block_width(count), floor, rule, low, high)

    over_frequencies(bins, x.size, measure, separate)

    return SpatialResult(
        images=torch.from_numpy(found_images).view(working.to_complex()).to(mixture.dtype) if images else None,
        spectra=torch.from_numpy(found_spectra).to(dtype) if spectra else None,
        spatial_covariance=r,
    )
