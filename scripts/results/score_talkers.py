"""SI-SDR improvement and word errors at microphone 1, for a two-talker model with each filter and for baselines.

A scene is as long as its first talker's utterance and cuts the second's, so only the first has a whole transcript.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

import lightning_sep as ls
from lightning_sep.data.opening import open_corpus
from lightning_sep.evaluation.speech import SpeechScorer
from lightning_sep.evaluation.systems import Anchor, Model, OracleSpectra, System
from lightning_sep.metrics.permutation import best_order, unlikeness

SOURCES = ["speech1", "speech2", "noise"]


def systems(run: Path) -> dict[str, System]:
    return {
        "microphone": Anchor("unprocessed"),
        **{f"network, {name}": Model(ls.open_model(run, [f"spatial={name}"])) for name in ("direct", "em", "mvdr")},
        "baem": Model(ls.model_based("baem", talkers=2)),
        "true masks, mvdr": OracleSpectra({"name": "mvdr"}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("corpus", "run", "transcripts"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--recognizer", default="openai/whisper-tiny")
    given = parser.parse_args()
    rows = (line.split("\t") for line in given.transcripts.read_text().splitlines())
    words = {Path(row[0]).stem: row[-1] for row in rows}
    scenes = {scene["name"]: scene for scene in json.loads((given.corpus / "scenes.json").read_text())["scenes"]}
    tracks = open_corpus(given.corpus, SOURCES).tracks(given.split)
    listener = SpeechScorer(["wer"], given.recognizer, "cpu")
    for name, system in systems(given.run).items():
        names = system.sources([], given.split) or SOURCES
        gains, errors, count = [], 0, 0
        for track in tracks:
            mixture, references = track.load()
            found = system.estimate(track, mixture, references)[[names.index(each) for each in SOURCES[:2]], :1]
            talkers, found = torch.tensor(references[:2, :1]), torch.tensor(found)
            found = found[best_order(found[None], talkers[None], unlikeness)[0]]
            before = ls.si_sdr(talkers, mixture[None, :1].repeat(2, axis=0))
            gains.append(float((ls.si_sdr(talkers, found) - before).mean()))
            if text := words.get(Path(scenes[track.name]["speech"][0]).stem):
                heard = listener.measure(found[0, 0].numpy(), None, track.sample_rate, text)
                errors, count = errors + heard["errors"], count + heard["words"]
        spread = np.std(gains, ddof=1) / len(gains) ** 0.5
        print(f"{name}: SI-SDRi {np.mean(gains):.2f} ± {spread:.2f} dB; {errors} errors in {count} words", flush=True)


if __name__ == "__main__":
    main()
