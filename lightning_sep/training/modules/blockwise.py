"""Validating a track in the blocks that `separate` uses, so that a device's memory does not grow with its length."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lightning_sep.data.datasets import Batch
from lightning_sep.separation.blocks import block_length, in_blocks
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.chain_pass import ChainPass

# Keys of a validation batch: its `ChainPass`; what `SeparationScores` wants made of that; and the result.
SHARED_PASS, SEPARATE, STEMS = "chain_pass", "separate", "stems"
Separate = Callable[[ChainPass], Tensor]


def is_long(separator: Separator, batch: Batch) -> bool:
    """Whether it is one track, of more than one block."""
    if "lengths" in batch or not isinstance(mixture := batch.get("mixture"), Tensor) or mixture.shape[:-2] != (1,):
        return False
    return mixture.shape[-1] > block_length(separator, mixture.shape[1], separator.sample_rate)


def validate(
    separator: Separator, batch: Batch, loss: Callable[[Batch], Tensor] | None, separate: Separate | None
) -> tuple[float, Tensor]:
    """One track's loss and stems (..., channel, sample), from one pass through the networks for each block.

    The loss of a long track is the mean over its blocks. Its stems are on the CPU.
    """
    losses = []

    def of(block: Batch) -> Tensor:
        block = {**block, SHARED_PASS: ChainPass.of(separator, block["mixture"])}
        losses.append(float(loss(block)) if loss else 0.0)
        return separate(block[SHARED_PASS]) if separate else block["sources"][:0]

    if not is_long(separator, batch):
        stems = of(batch)
        return losses[0], stems

    def process(samples: np.ndarray) -> np.ndarray:
        signals = torch.from_numpy(samples).to(separator.device).unflatten(0, (-1, channels))
        return of({**batch, "mixture": signals[:1], "sources": signals[None, 1:]}).float().cpu().numpy()

    _, channels, length = batch["mixture"].shape
    parts = zip(*(batch[key][0].flatten(0, -2).split(2**18, -1) for key in ("mixture", "sources")), strict=True)
    pieces = (torch.cat(both).cpu().numpy() for both in parts)
    whole, done = None, 0
    for block in in_blocks(separator, process, pieces, channels, separator.sample_rate):
        whole = torch.empty(*block.shape[:-1], length) if whole is None else whole
        whole[..., done : (done := done + block.shape[-1])] = torch.from_numpy(block)
    assert whole is not None
    return sum(losses) / len(losses), whole
