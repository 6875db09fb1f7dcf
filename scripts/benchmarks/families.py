"""SCNet and MDX23C here and in MSST, in turns: processor time for one segment of a song, and how far the stems differ.

The sizes are the published ones. The weights are random, which does not change the work. Ours is timed as the whole
chain, and MSST as its network alone.
"""

import argparse
import statistics
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from ml_collections import ConfigDict
from msst.models.mdx23c_tfc_tdf_v3 import TFC_TDF_net
from msst.models.scnet import scnet, scnet_masked, scnet_tran
from recordings import song

import lightning_sep as ls

SCNETS = {"scnet": scnet.SCNet, "scnet_masked": scnet_masked.SCNet, "scnet_tran": scnet_tran.SCNet_Tran}
UNET = {"act": "gelu", "norm": "InstanceNorm", "bottleneck_factor": 4, "num_channels": 128, "growth": 128}
UNET |= {"num_blocks_per_scale": 2, "num_scales": 5, "num_subbands": 4, "scale": [2, 2]}
MODELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {  # the sections `audio` and `model`
    **{name: ({"chunk_size": 485100}, {}) for name in SCNETS},
    "scnet_large": ({"chunk_size": 485100}, {"dims": [4, 64, 128, 256], "band_SR": [0.225, 0.372, 0.403]}),
    "mdx23c": ({"chunk_size": 261120, "n_fft": 8192, "hop_length": 1024, "dim_f": 4096}, UNET),
    "drumsep": ({"chunk_size": 130560, "n_fft": 2048, "hop_length": 512, "dim_f": 1024}, UNET),
}


def both(name: str) -> tuple[ls.Separator, torch.nn.Module]:
    audio, model = MODELS[name]
    training = {"instruments": list("abcdef" if name == "drumsep" else "abcd"), "target_instrument": None}
    config = {"audio": {"sample_rate": 44100, "num_channels": 2, **audio}, "model": model, "training": training}
    torch.manual_seed(0)
    theirs = TFC_TDF_net(ConfigDict(config)) if model is UNET else SCNETS.get(name, scnet.SCNet)(**model)
    with tempfile.TemporaryDirectory() as folder:
        torch.save(theirs.state_dict(), Path(folder, "a.ckpt"))
        Path(folder, "a.yaml").write_text(yaml.safe_dump(config))
        return ls.load(folder), theirs.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, help="stereo songs; by default stempeg's")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "A window was not provided")
    torch.set_grad_enabled(False)
    for name in arguments.models:
        mixture = torch.tensor(song(arguments.corpus, MODELS[name][0]["chunk_size"] / 44100).sum(axis=0))[None].float()
        calls = [partial(system, mixture) for system in both(name)]
        seconds: list[list[float]] = [[], []]
        for _ in range(arguments.repeats):
            stems = []
            for call, times in zip(calls, seconds, strict=True):
                start = time.process_time()
                stems.append(call()[0].numpy())
                times.append(time.process_time() - start)
        expected = stems[1] + (mixture[0].numpy() - stems[1].sum(axis=0)) / len(stems[1])  # ours add up to the mixture
        error = np.abs(stems[0] - expected).max() / np.abs(stems[1]).max()
        ours, theirs = map(statistics.median, seconds)
        print(f"{name:13} ours {ours:6.2f} s   MSST {theirs:6.2f} s   {theirs / ours:4.2f} x   differ by {error:.0e}")


if __name__ == "__main__":
    main()
