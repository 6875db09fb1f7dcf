"""CNMF beside ssspy's GaussMNMF, and BAEM beside SSEM, in one process."""

import argparse
from pathlib import Path

import numpy as np
import torch
from measuring import measure
from ssspy.bss.mnmf import GaussMNMF

import lightning_sep as ls
from lightning_sep.audio import io
from lightning_sep.audio.convert import resample
from lightning_sep.audio.stft import magnitude, power
from lightning_sep.spatial.fitted.cnmf import learn_spectra


def stereo(path: Path, seconds: int, rate: int) -> torch.Tensor:
    return torch.tensor(resample(*io.read(path), rate)[:2, : seconds * rate])


def cnmf(song: Path) -> None:
    stft, rate, generator = ls.STFT(2048), 44100, torch.manual_seed(0)
    mixture = stft(stereo(song, 30, rate))
    psd = power(mixture).mean(dim=0) * torch.rand(2, *mixture.shape[1:])
    ls.CNMF(rate, iterations=2, spatial_iterations=1)(mixture[None], psd[None])  # compile, or load the kernel
    print(f"{mixture.shape[-1] * stft.hop / rate:.0f} s of stereo at {rate} Hz; 2 sources of 64 components")
    for label, options in (("200 iterations", {}), ("200 iterations, joint", {"joint": True})):
        stage = ls.CNMF(rate, **options)
        seconds, peak = measure(lambda stage=stage: stage(mixture[None], psd[None]), 1)
        print(f"CNMF, {label:24}{seconds:8.2f} s{peak:8.0f} MiB")

    model = ls.CNMF(rate).start(mixture, magnitude(psd) + 1e-9, generator)
    model.factorize(*learn_spectra(model.spectra, 64, generator))
    updates = (model.update_weights, model.update_kernels, model.update_bases, model.update_gains)
    own, peak = measure(lambda: [update() for update in updates], 5)
    peer = GaussMNMF(n_basis=64, n_sources=2, record_loss=False, rng=np.random.default_rng(0))
    peer(mixture.numpy().astype(complex), n_iter=0)
    theirs, their_peak = measure(peer.update_once, 1)
    print(f"ssspy GaussMNMF, one iteration{theirs:8.2f} s{their_peak:8.0f} MiB")
    print(f"CNMF, all four updates        {own:8.3f} s{peak:8.0f} MiB  {theirs / own:.0f} times as fast")


def fasst(song: Path) -> None:
    waveform, times = stereo(song, 5, 16000), {}
    for name, repeats in (("baem", 9), ("ssem", 3)):
        separator = ls.load(name)
        separator.separate(waveform[:, :8000], 16000)
        times[name], _ = measure(lambda separator=separator: separator.separate(waveform, 16000), repeats)
        print(f"{name}, 5 s of stereo: {times[name]:.3f} s, {5 / times[name]:.1f} times real time")
    print(f"BAEM's 10 iterations are {times['ssem'] / times['baem']:.1f} times as fast as SSEM's 200")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("song", type=Path, help="at least 30 s of stereo")
    song = parser.parse_args().song
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    fasst(song)
    cnmf(song)
