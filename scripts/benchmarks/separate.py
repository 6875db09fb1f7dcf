"""The speed of models on audio in memory; and the time and peak memory of `separate` on a short and a long file."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from measuring import measure

import lightning_sep as ls
from lightning_sep.audio import io


def speed(model: str, path: Path) -> None:
    separator, (waveform, rate) = ls.load(model), io.read(path)
    separator.separate(waveform, rate)
    seconds, duration = measure(lambda: separator.separate(waveform, rate), 3)[0], waveform.shape[-1] / rate
    print(f"{model}: {duration:.1f} s, {len(waveform)} channels, {rate} Hz: {duration / seconds:.1f} times real time")


def whole_command(model: str, path: Path, minutes: int) -> None:
    waveform, rate = io.read(path)
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(long := Path(folder, "long.wav"), "w", rate, len(waveform), "PCM_16") as file:
            while (left := minutes * 60 * rate - file.frames) > 0:
                file.write(np.clip(waveform.T[:left], -1, 1))
        start = time.perf_counter()
        command = [sys.executable, "-m", "lightning_sep", "separate", long, "--model", model, "--out", folder]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("separate failed")
    print(f"{model}: {minutes} min in {time.perf_counter() - start:.1f} s, peak {usage.ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", type=Path)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--minutes", type=int, nargs="*", default=[], help="repeat the audio to these lengths (Linux)")
    arguments = parser.parse_args()
    # A child's peak starts from this process's size, so these come before any model is loaded.
    for name in arguments.models:
        for length in arguments.minutes:
            whole_command(name, arguments.audio, length)
    for name in arguments.models:
        speed(name, arguments.audio)
