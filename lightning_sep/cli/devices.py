"""What each rank of a command gets of its machine."""

import contextlib
from collections.abc import Iterator

import torch

from lightning_sep.cli.model import choose_device
from lightning_sep.data.workers import own_cores, share_of_cores
from lightning_sep.errors import LightningSepError
from lightning_sep.ranks import Ranks, is_launched


def device_of(ranks: Ranks, device: str) -> str:
    """A GPU of its own, unless `device` names one. SLURM may show each task only its own."""
    device = choose_device(device)
    if device != "cuda" or (ranks.count == 1 and not ranks.local):
        return device
    count = torch.cuda.device_count()
    if ranks.local >= count and not is_launched():
        raise LightningSepError(f"--devices {ranks.count}: this machine has {count} GPUs; --device cuda:0 shares one")
    torch.cuda.set_device(ranks.local % count)
    return f"cuda:{ranks.local % count}"


@contextlib.contextmanager
def sharing_cores(ranks: Ranks) -> Iterator[None]:
    threads = torch.get_num_threads()
    if ranks.count > 1:
        torch.set_num_threads(min(threads, share_of_cores(own_cores(), ranks.gather(own_cores()))))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
