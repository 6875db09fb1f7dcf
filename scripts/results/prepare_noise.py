"""Make the noises of the `speech` model: the recordings, with babble and music, for training and for validation."""

import argparse
import shutil
from pathlib import Path

import numpy as np
from prepare_singing import RATE, read_g722

from lightning_sep.audio import io
from lightning_sep.audio.convert import resample

SECONDS = 90


def babble(files: list[Path], talkers: int, random: np.random.Generator) -> np.ndarray:
    """Equally loud talkers, each reading random utterances for `SECONDS`."""
    total = np.zeros(SECONDS * RATE, np.float32)
    for _ in range(talkers):
        position = 0
        while position < len(total):
            waveform, rate = io.read(files[random.integers(len(files))])
            speech = resample(waveform[0], rate, RATE)[: len(total) - position]
            total[position : position + len(speech)] += speech / waveform.std()
            position += len(speech)
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folders speech and noise")
    parser.add_argument("music", type=Path, help="holds the files of Debian's asterisk-moh-opsound-g722")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    pieces = sorted(arguments.music.glob("*.g722"))
    for split, music, crowds in (("train", pieces[1:4], (1, 2, 4)), ("valid", pieces[:1], (3,))):
        shutil.copytree(arguments.data / "noise" / split, arguments.out / split, dirs_exist_ok=True)
        files = sorted(path for path in (arguments.data / "speech" / split).iterdir() if io.is_audio(path))
        made = {f"babble_of_{talkers}": babble(files, talkers, random) for talkers in crowds}
        made |= {path.stem: read_g722(path)[: SECONDS * RATE] for path in music}
        for name, noise in made.items():
            io.write(arguments.out / split / f"{name}.wav", noise[None] / np.abs(noise).max(), RATE)
