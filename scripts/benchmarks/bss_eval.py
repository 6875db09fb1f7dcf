"""Time bss_eval beside museval in one process, with peak memory and the largest differences. Needs FFmpeg."""

import argparse
from pathlib import Path

import museval
import numpy as np
import recordings
import torch
from measuring import measure

import lightning_sep as ls

RATE = 44100


def benchmark(corpus: Path | None, seconds: int, repeats: int) -> None:
    """The estimates are those of the ideal ratio mask."""
    stems, stft = recordings.song(corpus, seconds), ls.STFT(2048)
    images = stft(torch.from_numpy(stems))
    masked = ls.RatioMask()(images.sum(dim=0)[None], images.abs().square().mean(dim=1)[None])[0]
    references, estimates = stems.astype(float), stft.inverse(masked, stems.shape[-1]).double().numpy()
    del images, masked
    theirs = [np.ascontiguousarray(signals.transpose(0, 2, 1)) for signals in (references, estimates)]
    scores = {}

    def peer() -> None:
        # The low-level function, because museval.evaluate would first copy its inputs.
        scores["museval"] = np.stack(museval.metrics.bss_eval(*theirs, window=RATE, hop=RATE)[:4])

    def own() -> None:
        scores["own"] = np.stack(ls.bss_eval(references, estimates, RATE, RATE))

    ls.bss_eval(references[..., :RATE], estimates[..., :RATE], filter_length=8)  # imports and thread pools
    rows = {
        "museval": measure(peer, 1),
        "bss_eval": measure(own, repeats),
        "bss_sdr": measure(lambda: ls.bss_sdr(references, estimates, RATE, RATE), repeats),
    }
    print(f"\n{seconds} s of four stereo sources, v4, 1 s windows")
    print(f"{'':12}{'seconds':>10}{'x museval':>12}{'peak MiB':>10}")
    for name, (elapsed, peak) in rows.items():
        print(f"{name:12}{elapsed:10.3f}{rows['museval'][0] / elapsed:12.1f}{peak:10.0f}")
    differences = np.nanmax(np.abs(scores["own"] - scores["museval"]), axis=(1, 2))
    print("largest differences in dB (SDR, ISR, SIR, SAR):", *(f"{value:.1e}" for value in differences), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, nargs="+", default=[30, 240])
    parser.add_argument("--songs", type=Path, help="a corpus of four stereo stems, in place of stempeg's 6 s")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for length in arguments.seconds:
        benchmark(arguments.songs, length, arguments.repeats)
