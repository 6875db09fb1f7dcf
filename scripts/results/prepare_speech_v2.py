"""Make the speech and the noises of `speech_v2`: `speech`'s, with more of both."""

import argparse
import shutil
from pathlib import Path

import numpy as np
from prepare_noise import babble
from prepare_singing import RATE, read_g722

from lightning_sep.audio import io

CLIPS_PER_VOICE = 14  # beside one for each of LibriSpeech's speakers: a few voices must not outweigh them
CLIP_SECONDS = 45


def write_prompts(voice: Path, out: Path) -> None:
    """A voice's spoken prompts, joined."""
    tones = ("beep", "tone", "tt-monkeys")
    paths = [path for path in sorted(voice.glob("*.g722")) if not any(word in path.stem for word in tones)]
    speech = np.concatenate([read_g722(path) for path in paths if path.stat().st_size > 16000])
    for number, clip in enumerate(np.array_split(speech[: CLIPS_PER_VOICE * CLIP_SECONDS * RATE], CLIPS_PER_VOICE)):
        io.write(out / f"{voice.name.rpartition('_')[2]}-{voice.name[:2]}{number}.wav", clip[None], RATE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folders speech, noise and noise_extra")
    parser.add_argument("noises", type=Path, help="what prepare_noise.py wrote")
    parser.add_argument("sounds", type=Path, help="holds a folder for each of Debian's asterisk-core-sounds-*-g722")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    speech, noise = arguments.out / "speech", arguments.out / "noise"
    random = np.random.default_rng(1)
    for split in ("train", "valid"):
        shutil.copytree(arguments.data / "speech" / split, speech / split, dirs_exist_ok=True)
        for source in (arguments.noises, arguments.data / "noise_extra"):
            shutil.copytree(source / split, noise / split, dirs_exist_ok=True)
    talkers = sorted(filter(io.is_audio, (speech / "train").iterdir()))
    for count in (5, 6, 10):
        crowd = babble(talkers, count, random)
        io.write(noise / "train" / f"babble_of_{count}.wav", crowd[None] / np.abs(crowd).max(), RATE)
    for voice in sorted(arguments.sounds.iterdir()):
        write_prompts(voice, speech / "train")
