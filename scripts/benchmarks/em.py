"""Time MultichannelEM beside norbert and Open-Unmix's filter in one process, with peak memory. Use an idle machine."""

import argparse
import runpy
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import norbert
import numpy as np
import recordings
import torch
from measuring import measure
from torch import Tensor

import lightning_sep as ls
from lightning_sep.audio.stft import power

# name: updates, seconds, FFT size, the recording
CASES = {"stereo": (4, 30, 2048, recordings.song), "six": (20, 6, 1024, recordings.tablet)}
Call = Callable[[], object]


def ours(mixture: Tensor, psd: Tensor, updates: int, backend: str, backward: bool = False) -> Call:
    def run() -> None:
        images = ls.MultichannelEM(updates, backend=backend)(mixture, psd.detach().requires_grad_(backward))
        if backward:
            images.backward(images.detach())
        if mixture.is_cuda:
            torch.cuda.synchronize()

    return run


def open_unmix(mixture: Tensor, psd: Tensor, updates: int) -> Call:
    """Forward and backward, in its own axis order."""
    # By its file, because the package's __init__ needs torchaudio and the filter does not.
    wiener = runpy.run_path(str(Path(find_spec("openunmix").origin).with_name("filtering.py")))["wiener"]
    spectrum = torch.view_as_real(mixture[0].permute(2, 1, 0).contiguous())
    magnitudes = psd[0].sqrt().permute(2, 1, 0)[:, :, None].expand(-1, -1, mixture.shape[1], -1).contiguous()

    def run() -> None:
        images = wiener(magnitudes.detach().requires_grad_(), spectrum.clone(), updates)
        images.backward(images.detach())

    return run


def table(title: str, calls: dict[str, tuple[Call, int]]) -> list[float]:
    """The first is the one to compare with. Returns the seconds."""
    print(f"{title:34}{'seconds':>10}{'times':>10}{'peak MiB':>10}")
    times: list[float] = []
    for label, (call, repeats) in calls.items():
        elapsed, peak = measure(call, repeats)
        times.append(elapsed)
        print(f"  {label:32}{elapsed:10.3f}{times[0] / elapsed:10.1f}{peak:10.0f}", flush=True)
    return times


def benchmark(name: str, corpus: Path | None, repeats: int, peer_repeats: int, with_open_unmix: bool) -> None:
    updates, seconds, n_fft, recording = CASES[name]
    images = ls.STFT(n_fft)(torch.from_numpy(recording(corpus, seconds)))
    mixture, psd = images.sum(dim=0)[None].contiguous(), power(images).mean(dim=1)[None].contiguous()
    # norbert gets its own axis order, contiguous, and the same precision.
    x, v = np.ascontiguousarray(mixture[0].numpy().T), np.ascontiguousarray(psd[0].numpy().T[:, :, None])
    print(f"\n{seconds} s, {updates} updates; sources, channels, bins, frames: {tuple(images.shape)}")
    forward: dict[str, tuple[Call, int]] = {"norbert": (lambda: norbert.wiener(v, x.copy(), updates), peer_repeats)}
    both = {"Open-Unmix": (open_unmix(mixture, psd, updates), peer_repeats)} if with_open_unmix else {}
    backends = {"PyTorch": ("torch", "cpu"), "CPU kernel": ("numba", "cpu")}
    if torch.cuda.is_available():
        backends |= {"PyTorch on the GPU": ("torch", "cuda"), "Triton": ("triton", "cuda")}
    for label, (backend, device) in backends.items():
        inputs, count = (mixture.to(device), psd.to(device)), repeats * (1 if backend == "torch" else 5)
        for backward, calls in ((False, forward), (True, both)):
            ours(*inputs, 1, backend, backward)()  # compile, or load what was compiled
            calls[label] = ours(*inputs, updates, backend, backward), count
    both["CPU kernel, twice the updates"] = ours(mixture, psd, 2 * updates, "numba", True), repeats
    tables = {"Forward": forward, "Forward and backward": both}
    times = [table(title, calls)[list(calls).index("CPU kernel")] for title, calls in tables.items()]
    print(f"The CPU kernel's forward and backward take {times[1] / times[0]:.1f} times its forward")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--songs", type=Path, help="a corpus of four stereo stems, in place of stempeg's 6 s")
    parser.add_argument("--chime", type=Path, help="CHiME-3, in place of that song in a simulated room")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=3)
    parser.add_argument("--skip-open-unmix", action="store_true", help="it takes minutes, and 6 GB")
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for case in arguments.case or CASES:
        root = arguments.songs if case == "stereo" else arguments.chime
        benchmark(
            case, root, arguments.repeats, arguments.peer_repeats, case == "stereo" and not arguments.skip_open_unmix
        )
