"""`lightning-sep demo`: the whole pipeline on the one real song that comes with the stempeg package."""

import shutil
from importlib.util import find_spec
from pathlib import Path

from lightning_sep.audio import io
from lightning_sep.data.corpus import Corpus
from lightning_sep.errors import LightningSepError
from lightning_sep.evaluation.evaluate import Evaluation
from lightning_sep.evaluation.systems import Anchor, Model, System
from lightning_sep.files import write_text
from lightning_sep.reporting.reports import REPORT, report_comparison
from lightning_sep.separation.loading import load
from lightning_sep.training.config import compose
from lightning_sep.training.run import train

CAVEAT = "one song shows the pipeline, not the quality: the model has heard a few seconds of the song it separates"
CREDIT = "The Easton Ellises - Falcon 69 (CC BY-NC-SA 3.0), from the stempeg package"
_PARTS = {"train": ("opening", 0.0, 0.77), "valid": ("middle", 0.77, 0.83), "test": ("ending", 0.83, 1.0)}
_OUTPUTS = ("corpus", "run", "stems", "results")
_MARKER = "about-this-demo.txt"
_SETTINGS = [
    "experiment=nugraha_music_small",
    "trainer.max_steps=200",
    "data.batch_size=4",
    "data.num_workers=0",
    "data.excerpt_seconds=0.6",
    "data.excerpts_per_epoch=200",
    "data.augment.semitones=4",
    "model.stft.n_fft=1024",
    "model.module.cost=ps",
    "model.estimator.input_size=64",
    "model.estimator.hidden_size=192",
    "model.refiner.input_size=64",
    "model.refiner.hidden_size=192",
    "model.refiner.context=0",
    "model.module.statistics_frames=1000",
]


def _claim(out: Path) -> None:
    """Start afresh, but remove only what an earlier demo wrote."""
    for name in (*_OUTPUTS, REPORT, "medians.csv", "boxplots.png"):
        if (out / name).exists() and not (out / _MARKER).exists():
            raise LightningSepError(f"{out / name}: exists and is not from a demo; choose another --out")
    for name in _OUTPUTS:
        shutil.rmtree(out / name, ignore_errors=True)
    write_text(out / _MARKER, f"Written by lightning-sep demo, and replaced when it runs again.\nAudio: {CREDIT}.\n")


def _write_corpus(root: Path) -> None:
    package = find_spec("stempeg")  # importing it would need ffmpeg
    if package is None or package.origin is None:
        raise LightningSepError("the demo's song comes with the stempeg package; pip install stempeg")
    song = Corpus(Path(package.origin).parent / "data")
    track = song.tracks(song.splits[0])[0]
    _, stems = track.load()  # its mixture stream is not the sum of the stems
    for split, (name, start, stop) in _PARTS.items():
        part = stems[..., round(start * stems.shape[-1]) : round(stop * stems.shape[-1])]
        for source, waveform in {**dict(zip(track.sources, part, strict=True)), "mixture": part.sum(axis=0)}.items():
            io.write(root / split / name / f"{source}.wav", waveform, track.sample_rate)


def run_demo(out: Path) -> None:
    _claim(out)
    corpus, test_track = out / "corpus", _PARTS["test"][0]
    print(f"Song: {CREDIT}.\nTraining on its opening; the ending is held out.", flush=True)
    _write_corpus(corpus)
    separator = load(train(compose([*_SETTINGS, f"data.root={corpus}", f"run_dir={out / 'run'}"])))

    mixture, rate = io.read(corpus / "test" / test_track / "mixture.wav")
    for source, stem in separator.separate(mixture, rate).items():
        io.write(out / "stems" / test_track / f"{source}.wav", stem, rate)
    print(f"Stems: {out / 'stems' / test_track}\n", flush=True)

    systems: dict[str, System] = {"model": Model(separator), "baseline": Anchor("mixture")}
    results = []
    for folder, system in systems.items():
        name = "model" if folder == "model" else "do nothing (mixture / 4)"
        evaluation = Evaluation(system, corpus, out / "results" / folder, protocol="v3", name=name)
        for error in evaluation.run().values():
            raise error
        results.append(evaluation.results)
    for table in report_comparison(results, out, [CAVEAT]):
        table.print()
    print(f"{CAVEAT.capitalize()}.\nReport: {out / REPORT}")
