"""HTDemucs here and in the demucs package, in turns: the time for 30 s of stereo, and the vocals' SDR on a corpus."""

import argparse
import statistics
from pathlib import Path

import numpy as np
import torch
from demucs.apply import apply_model
from demucs.hf import load_safetensors_model
from measuring import measure

import lightning_sep as ls
from lightning_sep.data.corpus import Corpus


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path, help="one of Demucs's safetensors files")
    parser.add_argument("corpus", type=Path, help="stereo songs at 44.1 kHz, with vocals")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    ours, theirs = ls.load(arguments.weights, arguments.device), load_safetensors_model(arguments.weights).eval()

    def package(mixture: np.ndarray) -> np.ndarray:
        mean, scale = mixture.mean(), mixture.mean(axis=0).std()
        stems = apply_model(theirs, torch.tensor((mixture - mean) / scale)[None], shifts=0, device=arguments.device)
        return stems[0, theirs.sources.index("vocals")].numpy() * scale + mean

    systems = {"lightning-sep": lambda mixture: ours.separate(mixture, 44100)["vocals"], "demucs": package}
    rows: dict[str, list[tuple[float, float, float]]] = {name: [] for name in systems}
    for separate in systems.values():
        separate(np.random.default_rng(0).standard_normal((2, 100), np.float32))  # a first call sets the kernels up
    for track in Corpus(arguments.corpus, ["vocals", "accompaniment"]).tracks("test"):
        mixture, references = (part[..., : 30 * 44100] for part in track.load())
        for name, separate in systems.items():
            found: list[np.ndarray] = []
            cost = measure(lambda: found.append(separate(mixture)), 1)  # noqa: B023
            rows[name].append((*cost, float(ls.track_sdr(references[:1], found[0][None]))))
    for name, values in rows.items():
        seconds, memory, sdr = map(statistics.median, zip(*values, strict=True))
        print(f"{name:14} {seconds:6.1f} s {memory:6.0f} MiB {sdr:6.2f} dB   (medians of {len(values)} tracks)")


if __name__ == "__main__":
    main()
