"""Time MultichannelEM beside norbert in one process, and measure peak memory. Run it on an idle machine."""

import argparse
from collections.abc import Callable

import norbert
import numpy as np
import torch
from measuring import measure

import lightning_sep as ls

# name: channels, sources, updates, seconds, sample rate, FFT size, hop
CASES = {
    "stereo": (2, 4, 4, 30, 44100, 2048, 1024),
    "six": (6, 2, 20, 6, 16000, 1024, 512),
}


def benchmark(name: str, repeats: int, peer_repeats: int) -> None:
    channels, sources, updates, seconds, rate, n_fft, hop = CASES[name]
    torch.manual_seed(0)
    shape = (n_fft // 2 + 1, seconds * rate // hop + 1)
    psd = (2 * torch.randn(1, sources, *shape)).exp()
    steering = torch.randn(1, sources, channels, shape[0], 1, dtype=torch.complex64)
    direct = steering * torch.randn(1, sources, 1, *shape, dtype=torch.complex64)
    mixture = (psd.sqrt()[:, :, None] * (direct + 0.1 * torch.randn_like(direct))).sum(1)
    # norbert gets its own axis order, contiguous, and the same precision.
    x, v = np.ascontiguousarray(mixture[0].numpy().T), np.ascontiguousarray(psd[0].numpy().T[:, :, None])

    def forward(backend: str, count: int = updates) -> Callable[[], object]:
        return lambda: ls.MultichannelEM(count, backend=backend)(mixture, psd)

    def with_backward(count: int) -> Callable[[], object]:
        def run() -> None:
            images = ls.MultichannelEM(count)(mixture, psd.clone().requires_grad_())
            images.backward(images.detach())

        return run

    candidates = {
        "CPU kernel": forward("numba"),
        "PyTorch": forward("torch"),
        "PyTorch, forward + backward": with_backward(updates),
        f"the same, {2 * updates} updates": with_backward(2 * updates),
    }
    forward("numba", 1)()  # compile, or load the compiled kernel
    with_backward(1)()
    peer, peer_peak = measure(lambda: norbert.wiener(v, x.copy(), updates), peer_repeats)
    print(f"\n{seconds} s, {channels} channels, {sources} sources, {updates} updates, {shape[0]} x {shape[1]} bins")
    print(f"{'':30}{'seconds':>10}{'x norbert':>12}{'peak MiB':>10}")
    print(f"{'norbert':30}{peer:10.3f}{1:12.1f}{peer_peak:10.0f}")
    for label, function in candidates.items():
        elapsed, peak = measure(function, repeats * (3 if label == "CPU kernel" else 1))
        print(f"{label:30}{elapsed:10.3f}{peer / elapsed:12.1f}{peak:10.0f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peer-repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for case in arguments.case or CASES:
        benchmark(case, arguments.repeats, arguments.peer_repeats)
