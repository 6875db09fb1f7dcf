"""`lightning-sep separate`"""

import re
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lightning_sep.audio.writing import FORMATS, check_format, write_stems
from lightning_sep.cli.inputs import Recording, find_recordings
from lightning_sep.cli.messages import printable, report
from lightning_sep.cli.model import introduce, open_model
from lightning_sep.cli.outputs import TEMPLATE, Output
from lightning_sep.cli.systems import FromEstimates, FromModel
from lightning_sep.devices import choose_device, describe_device
from lightning_sep.errors import LightningSepError, unknown
from lightning_sep.overrides import data_settings
from lightning_sep.progress import progress
from lightning_sep.separation.blocks import overlap_add
from lightning_sep.separation.downmix import downmix, speech_index
from lightning_sep.spatial.array.front_end import FrontEnd


def _without_start(blocks: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block[..., count:]
        count = max(0, count - block.shape[-1])


def _speech(
    sources: Sequence[str], front_end: FrontEnd | None, blocks: Iterable[np.ndarray], rate: int
) -> Iterator[np.ndarray]:
    """Stems -> the speech in mono, (1, 1, sample). The talker is located in the stems' sum, which is the mixture."""

    def process(both: np.ndarray) -> np.ndarray:
        image, mixture = np.split(both, 2)
        return downmix(image, mixture, rate, front_end)[None, None]

    pairs = (np.concatenate([stems[speech_index(sources)], stems.sum(axis=0)]) for stems in blocks)
    return overlap_add(process, pairs, 60 * rate, 2 * rate)


def _as_two(blocks: Iterable[np.ndarray], index: int) -> Iterator[np.ndarray]:
    for stems in blocks:
        yield np.stack([stems[index], np.delete(stems, index, axis=0).sum(axis=0)])


def _separate(system: FromModel | FromEstimates, recording: Recording, output: Output) -> str:
    """Returns where the result is, and with what gain."""
    sources = system.sources(recording)
    targets = output.paths(recording, sources)
    for target in targets:
        if target.exists() and not output.overwrite:
            raise LightningSepError(f"{target}: already exists; use --overwrite or another --out")
        if target.exists() and any(
            path.exists() and target.samefile(path) for path in (recording.path, *system.files(recording))
        ):
            raise LightningSepError(f"{target}: is the input itself; choose another --out")
    audio = recording.read()
    check_format(output.kind, audio.sample_rate, audio.channels)
    stems = system.stems(recording, audio, output.block_seconds)
    stems = _as_two(stems, output.kept(sources)) if output.two_stems else stems
    stems = _speech(sources, system.front_end, stems, audio.sample_rate) if output.kaldi else stems
    stems = _without_start(stems, audio.context)
    # Kaldi reads 16-bit files only, and the challenge's baseline scales each to full range.
    gain = write_stems(targets, stems, audio.sample_rate, audio.values, output.kind, normalize=output.kaldi)
    if output.kaldi:
        return str(targets[0])
    scaled = "" if output.kind == "float" else f" ({output.kind}; one gain for all stems: {20 * np.log10(gain):.2f} dB)"
    return f"{targets[0].parent if output.template == TEMPLATE else ', '.join(map(str, targets))}{scaled}"


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """So that the unfinished files are removed, as they are on Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def separate_files(
    arguments: Sequence[str],
    model: str | None,
    out: Path,
    overwrite: bool,
    device: str,
    split: str | None = None,
    kaldi: bool = False,
    kind: str = "float",
    block_seconds: float | None = None,
    estimates: Path | None = None,
    two_stems: str | None = None,
    template: str | None = None,
    audio_track: int | None = None,
) -> bool:
    """Returns whether every input was separated. One that fails is reported, and the rest go on."""
    overrides = [text for text in arguments if re.match(r"\+*[\w.]+=", text) and not Path(text).exists()]
    inputs = [Path(text) for text in arguments if text not in overrides]
    if not inputs:
        raise LightningSepError("give at least one audio file or folder")
    if (model is None) == (estimates is None):
        raise LightningSepError("give either --model or --estimates")
    if kind not in FORMATS:
        raise unknown("format", kind, FORMATS)
    data, overrides = data_settings(overrides, "chime")
    output = Output(out, "pcm16" if kaldi else kind, kaldi, overwrite, block_seconds, two_stems, template or TEMPLATE)
    folders = [out, *([estimates] if estimates else [])]
    recordings = find_recordings(inputs, folders, split, data.get("chime"), audio_track)
    system: FromModel | FromEstimates
    if estimates is None:
        system = FromModel(open_model(str(model), overrides, device))
        introduce(system.separator)
    else:
        system = FromEstimates(estimates, overrides, choose_device(device))
        print(describe_device(system.device), flush=True)
    output.check_distinct(recordings, system.sources)
    succeeded = True
    with _unwinding_on_sigterm():
        for recording in progress(recordings, "Separating"):
            try:
                print(printable(f"{recording.path} -> {_separate(system, recording, output)}"), flush=True)
            except (LightningSepError, OSError) as error:
                named = str(recording.path) in str(error) or str(error).startswith(str(out))
                report("error", error, None if named else recording.path)
                succeeded = False
    return succeeded
