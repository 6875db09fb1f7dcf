"""Small real corpora and models for the tests."""

import csv
import sys
from importlib.util import find_spec
from pathlib import Path
from signal import SIGTERM, raise_signal

import numpy as np
import soundfile
import torch
from scipy import signal

import lightning_sep as ls

SHARED = Path(__file__).parents[2] / "shared" / "data"
STEM_FILE = next((Path(find_spec("stempeg").origin).parent / "data").glob("*.stem.mp4"))
COMMAND = [sys.executable, "-m", "lightning_sep"]
RATE = 8000
SMALL_NETWORKS = [
    "model.stft.n_fft=64",
    "model.stft.hop=32",
    "data.excerpt_seconds=0.1",
    "data.batch_size=4",
    "data.excerpts_per_epoch=16",
    "data.num_workers=0",
    "trainer.accelerator=cpu",
    *(f"model.{part}.{size}=24" for part in ("estimator", "refiner") for size in ("input_size", "hidden_size")),
]
TINY = [
    "experiment=nugraha_music_small",
    *SMALL_NETWORKS,
    "model.estimator.dropout=0",
    "model.refiner.dropout=0",
    "data.augment.semitones=1",
    "optimizer.warmup_steps=2",
    "optimizer.lr=0.01",
]
_DNN = SMALL_NETWORKS[-4:]
SYSTEMS = {  # what shrinks each system's networks
    "nugraha_music": _DNN,
    "nugraha_speech": [*_DNN, "model.refiners=1", "data.shares=[1,1]", "spatial.spatial_updates=2"],
    "cnn_autoencoder": [f"model.estimator.{key}=8" for key in ("vertical_filters", "horizontal_filters", "bottleneck")],
    "mad_twinnet": ["model.estimator.encoder_hz=1000", "model.estimator.decoder_size=8"],
    "grais": ["model.estimator.hidden_size=16", "model.refiner.hidden_size=16"],
    "band_split": [f"model.estimator.{key}=4" for key in ("bands", "features", "hidden_size", "mask_size")],
    "roformer": [f"model.estimator.{key}=4" for key in ("bands", "features", "head_size")],
}


def tiny(system):
    return [*SMALL_NETWORKS[:-4], *SYSTEMS[system]]


def stems(count=2, seconds=1.0, channels=2, rate=RATE, seed=0):
    """Noise bursts, each source in its own band and direction, the first highest: (source, channel, sample)."""
    random, length = np.random.default_rng(seed), round(seconds * rate)
    result = []
    for index in range(count):
        centre = (count - index) / (count + 1)
        band = signal.butter(1, [0.8 * centre, min(0.99, 1.2 * centre)], "bandpass", output="sos")
        envelope = 1.1 + np.sin(np.arange(length) / rate * random.uniform(10, 30) + random.uniform(0, 6))
        sound = signal.sosfilt(band, random.standard_normal(length)) * envelope
        pan = np.roll(np.linspace(1, 0.3, channels), index)[:, None]
        result.append(0.08 * pan * sound + 0.001 * random.standard_normal((channels, length)))
    return np.array(result, np.float32)


def voice(seconds=1.0, rate=16000, pitch=140.0, seed=0):
    """Syllables of a gliding harmonic tone with some breath, and pauses between them: (sample,)."""
    random, time = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * np.cumsum(pitch * (1 + 0.15 * np.sin(7 * time + seed))) / rate
    tone = sum(np.sin(number * phase) / number for number in range(1, int(0.42 * rate / pitch)))
    syllables = np.clip(np.sin(2 * np.pi * 2.5 * time + seed) + 0.3, 0, None)
    return (0.1 * syllables * (tone + 0.05 * random.standard_normal(len(time)))).astype(np.float32)


def delayed(sound, delays, rate=16000):
    """(sample,) and each channel's delay in seconds, steady or per sample -> (channel, sample)."""
    fine, time = signal.resample_poly(sound, 8, 1), np.arange(len(sound))
    return np.array([np.interp(8 * (time - delay * rate), np.arange(len(fine)), fine) for delay in delays], np.float32)


def sdr(reference, estimate):
    return float(ls.track_sdr(reference[None], estimate[None]))


def write_track(folder, named, rate=RATE, suffix=".wav"):
    folder.mkdir(parents=True, exist_ok=True)
    for name, waveform in named.items():
        soundfile.write(folder / f"{name}{suffix}", waveform.T, rate, subtype="FLOAT" if suffix == ".wav" else None)


def make_corpus(root, splits, names=("vocals", "bass"), suffix=".wav", rate=RATE, mixture=False, **options):
    """`splits` is {folder: a number of tracks, or their names}."""
    seed = 0
    for split, tracks in splits.items():
        for track in [f"{Path(split).name} song {n}" for n in range(tracks)] if isinstance(tracks, int) else tracks:
            sources = stems(len(names), rate=rate, seed=(seed := seed + 1), **options)
            named = dict(zip(names, sources, strict=True)) | ({"mixture": sources.sum(0)} if mixture else {})
            write_track(root / split / track, named, rate, suffix)
    return root


def untrained(refiners=1, sources=("vocals", "bass"), spatial=None, **options):
    """A small chain with random weights and statistics."""
    torch.manual_seed(0)
    sizes = {"bins": 33, "sources": len(sources), "input_size": 12, "hidden_size": 16, "scale_output": True, **options}
    networks = [ls.DNN(**sizes), *(ls.DNNRefiner(**sizes) for _ in range(refiners))]
    for network in networks:
        network.whitening.projection.normal_(std=0.1)
    return ls.Separator(sources, RATE, ls.STFT(64), networks[0], spatial or ls.MultichannelEM(2), networks[1:])


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def untimed_log(run_dir):
    return [{key: row[key] for key in row if not key.startswith("perf/")} for row in rows(run_dir / "metrics.csv")]


def assert_same_weights(first, second, **tolerance):
    weights = [
        (model if isinstance(model, torch.nn.Module) else ls.load(model)).state_dict() for model in (first, second)
    ]
    torch.testing.assert_close(*weights, **tolerance or {"rtol": 0, "atol": 0})


def assert_adds_up(separator, mixture):
    """At the model's rate, and before `separate` shares out the rounding errors."""
    with torch.no_grad():
        found = separator.eval()(torch.tensor(mixture, dtype=torch.float32)[None])[0]
    np.testing.assert_allclose(found.sum(0), mixture, atol=1e-4 * np.abs(mixture).max())


def one_line_error(result):
    status, _, errors = result
    assert status == 1
    (line,) = [line for line in errors.splitlines() if not line.startswith("warning:")]
    assert line.startswith("error: ")
    return line


def stopping_once(monkeypatch, step, number=SIGTERM):
    from lightning_sep.training.modules.base import SeparationModule

    original = SeparationModule.training_step

    def training_step(self, batch, batch_index):
        if self.global_step == step:
            monkeypatch.undo()
            raise_signal(number)
        return original(self, batch, batch_index)

    monkeypatch.setattr(SeparationModule, "training_step", training_step)
