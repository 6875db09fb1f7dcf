"""Processor time and peak memory of `separate --turns` on a long meeting, and on its first minutes (Linux)."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import soundfile


def first_seconds(audio: Path, rttm: Path, seconds: float, folder: Path) -> tuple[Path, Path]:
    """A copy of the meeting's start, with the turns that end in it."""
    folder.mkdir()
    with soundfile.SoundFile(audio) as whole:
        form = whole.samplerate, whole.channels, whole.subtype
        with soundfile.SoundFile(folder / audio.name, "w", *form) as start:
            for block in whole.blocks(2**16, frames=round(seconds * whole.samplerate)):
                start.write(block)
    lines = [line for line in rttm.read_text().splitlines() if sum(map(float, line.split()[3:5])) <= seconds]
    (folder / rttm.name).write_text("\n".join(lines) or f"SPEAKER {audio.stem} 1 0 {seconds} <NA> <NA> A <NA> <NA>")
    return folder / audio.name, folder / rttm.name


def separate(audio: Path, rttm: Path, options: list[str]) -> tuple[float, float]:
    """The command's processor seconds and peak MiB."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "lightning_sep", "separate", audio, "--turns", rttm, "--out", out, *options]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("separate failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options, such as --whole, go to separate.")
    parser.add_argument("audio", type=Path)
    parser.add_argument("rttm", type=Path)
    parser.add_argument("--minutes", type=float, default=5)
    arguments, options = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        brief = first_seconds(arguments.audio, arguments.rttm, 4, Path(scratch, "brief"))
        start_up = min(separate(*brief, options)[0] for _ in range(2))  # the first may compile the kernels
        print(f"start-up: {start_up:.1f} s")
        start = first_seconds(arguments.audio, arguments.rttm, 60 * arguments.minutes, Path(scratch, "start"))
        for audio, rttm in (start, (arguments.audio, arguments.rttm)):
            (seconds, peak), minutes = separate(audio, rttm, options), soundfile.info(audio).duration / 60
            each = (seconds - start_up) / minutes
            print(f"{minutes:.1f} min: {seconds:.1f} s, {each:.2f} s a minute without start-up, peak {peak:.0f} MiB")
