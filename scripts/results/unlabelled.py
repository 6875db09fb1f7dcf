"""What fine-tuning without references gains at a new site, beside tuning with true ones. It continues where it stopped.

The site is a measured living room with seven microphones. Its five noises are cut in time among the splits. `tablet` is
what the models were trained for. A score is the speech's whole-track SDR, as the mean over the scenes.
"""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import soundfile

import lightning_sep as ls
from lightning_sep.cli.app import app
from lightning_sep.data.opening import open_corpus

SHARES = {"train": (0, 0.6), "valid": (0.6, 0.8), "test": (0.8, 1)}
SIZES = ["--train", 72, "--valid", 12, "--test", 20, "--seconds", 5, "--test-seconds", 5, "--snr", "0,10"]
LIKE_THE_DEFAULTS = [
    *("data.excerpt_seconds=2", "data.batch_size=4", "data.excerpts_per_epoch=800", "data.num_workers=0"),
    *("data.augment.microphones=[1,1]", "data.augment.remix=1", "data.augment.semitones=0"),
    *("optimizer.lr=5e-4", "trainer.max_steps=600", "checkpoint.average=0.99"),
]


def run(*arguments: object) -> None:
    app(list(map(str, arguments)), standalone_mode=False)


def scenes(data: Path, out: Path, site: str) -> Path:
    corpus, options = out / site, ["--noise", data / "noise", "--rooms", 12]
    if (out / f"{site}_recordings").is_dir():
        return corpus
    if site == "living_room":
        for path in (data / "noise_extra/valid").iterdir():
            samples, rate = soundfile.read(path)
            for split, (low, high) in SHARES.items():
                (folder := out / "noise" / split).mkdir(parents=True, exist_ok=True)
                part = samples[round(low * len(samples)) : round(high * len(samples))]
                soundfile.write(folder / f"{path.stem}_{split}.wav", part, rate)
        options = ["--noise", out / "noise", "--responses", data / site, "--microphones", "1,2,3,4,5,6,7"]
        options += ["--noise-places", 2]
    run("data", "simulate", "--speech", data / "speech", "--out", corpus, *SIZES, *options)
    (out / f"{site}_recordings").mkdir()
    for scene in (corpus / "train").iterdir():
        shutil.copy(scene / "mixture.wav", out / f"{site}_recordings/{scene.name}.wav")
    return corpus


def scores(model: str | Path, corpus: Path, split: str) -> np.ndarray:
    """(scene, with one microphone and with all)"""
    separator, found = ls.load(model), []
    for track in open_corpus(corpus, separator.sources).tracks(split):
        mixture, images = track.load()
        stems = [separator.stems(mixture[:count], track.sample_rate)[:1] for count in (1, None)]
        found.append([float(ls.track_sdr(images[:1, : own.shape[1]], own)[0]) for own in stems])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="with speech, noise, noise_extra and living_room")
    parser.add_argument("out", type=Path)
    parser.add_argument("runs", nargs="+", help="MODEL:SITE:HOW, such as speech:living_room:labels or :references")
    parser.add_argument("--split", default="test")
    given, before = parser.parse_args(), {}
    for model, site, how in (text.split(":") for text in given.runs):
        corpus, run_dir = scenes(given.data, given.out, site), given.out / f"{model}_{site}_{how}"
        audio = (
            [f"data.unlabelled={corpus}_recordings"] if how == "labels" else [f"data.root={corpus}", *LIKE_THE_DEFAULTS]
        )
        start = time.process_time()
        run("finetune", model, *audio, f"run_dir={run_dir}")
        minutes = (time.process_time() - start) / 60
        if (model, site) not in before:
            before[model, site] = scores(model, corpus, given.split)
        gains = scores(run_dir, corpus, given.split) - before[model, site]
        spread = gains.std(axis=0, ddof=1) / len(gains) ** 0.5
        figures = map("{:.2f} {:+.2f} ± {:.2f} dB".format, before[model, site].mean(axis=0), gains.mean(axis=0), spread)
        print(
            f"{model}, {site}, {how}: {minutes:.1f} min; one microphone {next(figures)}, all {next(figures)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
