"""Nugraha, Liutkus and Vincent: NUG1 and NUG4 on DSD100, or the speech system if ROOT is CHiME-3."""

import argparse

import numpy as np
from common import CAVEAT, beside_sisec, model, run, score, show, train, training_parser

from lightning_sep.data.opening import open_corpus
from lightning_sep.evaluation.systems import Anchor, DelayAndSum
from lightning_sep.reporting.speech import speech_table
from lightning_sep.reporting.tables import Table
from lightning_sep.spatial.array.front_end import FrontEnd

MUSIC = {  # NUG1 is NUG4's DNN_0 with another spatial update
    "NUG1": (["refiners=0", "spatial=em_simplified"], (4.55, 3.89, 2.72, 3.18)),
    "NUG4": ([], (4.32, 3.81, 2.60, 3.15)),
}
SPEECH = {"sdr": 13.25, "isr": 24.25, "sir": 15.58, "sar": 18.23}  # table 1.1
WORD_ERRORS = [19.28, 13.70, 10.14]  # table 1.2: channel 5, delay-and-sum, three DNNs


def music(arguments: argparse.Namespace) -> None:
    trained = train(arguments, "nugraha_music")
    for name, (settings, published) in MUSIC.items():
        system = model(trained, *settings, device=arguments.device)
        results = score(system, arguments.root, arguments.out / name, protocol="sisec2016", metrics=["sdr"])
        show(beside_sisec(results, published), arguments.out / f"{name}.csv")


def speech(arguments: argparse.Namespace) -> None:
    root, out = arguments.root, arguments.out
    system = model(train(arguments, "nugraha_speech"), device=arguments.device)
    results = score(system, root, out / "simulated", split="et05_simu")
    rows = [[key.upper(), float(np.nanmean(results.values(key, "speech"))), value] for key, value in SPEECH.items()]
    method = f"dB: {results.protocol}; mean over {len(results.tracks)} utterances. {CAVEAT}"
    show(Table("et05_simu", method, ["metric", "here", "published"], rows), out / "simulated.csv")

    if not any(name.endswith("_REAL") for name in open_corpus(root).names("test")):
        print("The corpus has no et05_real, so there is no word error rate.")
        return
    systems = {"channel 5": Anchor("unprocessed"), "delay-and-sum": DelayAndSum(FrontEnd("chime3")), "DNNs": system}
    options = {"split": "et05_real", "metrics": ["wer"], "recognizer": arguments.recognizer, "device": arguments.device}
    real = [score(each, root, out / "real" / name, **options) for name, each in systems.items()]
    table = speech_table(real, list(real[0].tracks))
    table.title, table.columns = "et05_real", [*table.columns, "published"]
    table.method += " The paper's recogniser is a Kaldi system trained on the enhanced audio."
    table.rows = [[*row, published] for row, published in zip(table.rows, WORD_ERRORS, strict=True)]
    show(table, out / "real.csv")


if __name__ == "__main__":
    parser = training_parser(__doc__)
    parser.add_argument("--recognizer", default="openai/whisper-small")
    run(lambda arguments: (speech if open_corpus(arguments.root).layout == "chime3" else music)(arguments), parser)
