"""`lightning-sep separate`"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_sep.audio import io
from lightning_sep.cli.inputs import Recording, find_recordings
from lightning_sep.cli.messages import report
from lightning_sep.cli.model import data_settings, open_model
from lightning_sep.errors import LightningSepError
from lightning_sep.progress import progress
from lightning_sep.separation.chain import Separator
from lightning_sep.separation.downmix import downmix, speech_index


def _separate(separator: Separator, recording: Recording, out: Path, overwrite: bool, kaldi: bool) -> Path:
    """Returns where the result is."""
    mono = out / recording.kaldi_folder / f"{recording.kaldi_name or recording.name}.wav"
    targets = [mono] if kaldi else [out / recording.name / f"{source}.wav" for source in separator.sources]
    for target in targets:
        if target.exists() and not overwrite:
            raise LightningSepError(f"{target}: already exists; use --overwrite or another --out")
    waveform, sample_rate, context = recording.read()
    try:
        stems = list(separator.separate(waveform, sample_rate).values())
    except LightningSepError as error:
        raise LightningSepError(f"{recording.path}: {error}") from None
    if kaldi:  # which reads 16-bit files only; the challenge's baseline scales each to full range too
        speech = downmix(stems[speech_index(separator.sources)], waveform, sample_rate, separator.front_end)[context:]
        io.write(mono, speech[None] * (0.99 / max(float(np.abs(speech).max()), 1e-9)), sample_rate, "PCM_16")
        return mono
    for target, stem in zip(targets, stems, strict=True):
        io.write(target, stem[:, context:], sample_rate)
    return out / recording.name


def separate_files(
    arguments: Sequence[str],
    model: str,
    out: Path,
    overwrite: bool,
    device: str,
    split: str | None = None,
    kaldi: bool = False,
) -> bool:
    """Returns whether every input was separated. One that fails is reported, and the rest go on."""
    overrides = [text for text in arguments if re.match(r"\+*[\w.]+=", text) and not Path(text).exists()]
    inputs = [Path(text) for text in arguments if text not in overrides]
    if not inputs:
        raise LightningSepError("give at least one audio file or folder")
    data, overrides = data_settings(overrides, "chime")
    recordings = find_recordings(inputs, out, split, data.get("chime"))
    separator = open_model(model, overrides, device)
    succeeded = True
    for recording in progress(recordings, "Separating"):
        try:
            print(f"{recording.path} -> {_separate(separator, recording, out, overwrite, kaldi)}", flush=True)
        except (LightningSepError, OSError) as error:
            report("error", error)
            succeeded = False
    return succeeded
