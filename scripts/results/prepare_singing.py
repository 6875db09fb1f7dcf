"""Make the training corpus of the `singing` model: MIR-1K, with real mixes and more kinds of accompaniment."""

import argparse
import shutil
from pathlib import Path

import av
import numpy as np

from lightning_sep.audio import io
from lightning_sep.audio.convert import resample
from lightning_sep.data.corpus import Corpus

RATE = 16000
SECONDS = 150  # of each instrumental piece


def write(folder: Path, vocals: np.ndarray, accompaniment: np.ndarray) -> None:
    io.write(folder / "vocals.wav", vocals[None], RATE)
    io.write(folder / "accompaniment.wav", accompaniment[None], RATE)


def read_g722(path: Path) -> np.ndarray:
    with av.open(str(path), format="g722") as container:
        return np.concatenate([frame.to_ndarray()[0] for frame in container.decode()]) / 32768


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the corpora singing and four_stems")
    parser.add_argument("music", type=Path, help="holds the files of Debian's asterisk-moh-opsound-g722")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    for split in ("train", "valid"):
        shutil.copytree(arguments.data / "singing" / split, arguments.out / split, dirs_exist_ok=True)

    singers = Corpus(arguments.data / "singing").tracks("train")
    level = float(np.median([track.load()[1].std() for track in singers[::10]]))
    for track in Corpus(arguments.data / "four_stems", ["vocals", "accompaniment"]).tracks("train"):
        stems = resample(track.load()[1], track.sample_rate, RATE)
        for side, channel in zip(("left", "right"), stems.swapaxes(0, 1), strict=True):
            write(arguments.out / "train" / f"{track.name} ({side})", *channel * level / channel.std())

    for index, path in enumerate(sorted(arguments.music.glob("*.g722"))):
        music = read_g722(path)[: SECONDS * RATE]
        vocals = np.concatenate([track.load()[1][0, 0] for track in singers[index::15]])[: len(music)]
        write(arguments.out / "train" / path.stem, vocals, music[: len(vocals)] * vocals.std() / music.std())
