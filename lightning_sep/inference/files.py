"""Separating audio files into stem files."""

import itertools
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lightning_sep.audio.channels import as_channels
from lightning_sep.audio.writing import FORMATS, check_format, write_stems
from lightning_sep.devices import describe_device, device_of
from lightning_sep.errors import LightningSepError, unknown, warn
from lightning_sep.inference.downmix import downmix, speech_index
from lightning_sep.inference.inputs import Recording, as_paths, find_recordings, with_channels
from lightning_sep.inference.opening import introduce, open_model
from lightning_sep.inference.outputs import TEMPLATE, Output
from lightning_sep.inference.sharing import prepared
from lightning_sep.inference.systems import FromEstimates, FromModel
from lightning_sep.overrides import data_settings
from lightning_sep.progress import progress, tell
from lightning_sep.ranks import Ranks
from lightning_sep.separation.blocks import overlap_add
from lightning_sep.separation.chain import Separator
from lightning_sep.spatial import FrontEnd


@dataclass(frozen=True)
class Outcome:
    """What became of one recording: its stems' files and the one `gain` in them all, or else the `error`.

    It is `skipped` if its stems were there already.
    """

    recording: Path
    stems: list[Path] = field(default_factory=list)
    gain: float = 1.0
    error: LightningSepError | OSError | None = None
    skipped: bool = False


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


def _separate(system: FromModel | FromEstimates, recording: Recording, output: Output) -> Outcome:
    sources = system.sources(recording)
    targets = output.paths(recording, sources)
    for target in targets:
        if target.exists() and not (output.overwrite or output.skip_existing):
            raise LightningSepError(f"{target}: already exists; use --overwrite, --skip-existing or another --out")
        if target.exists() and any(
            path.exists() and target.samefile(path) for path in (recording.path, *system.files(recording))
        ):
            raise LightningSepError(f"{target}: is the input itself; choose another --out")
    if output.skip_existing and all(map(Path.exists, targets)):
        return Outcome(recording.path, targets, skipped=True)
    if output.skip_existing and (present := next(filter(Path.exists, targets), None)):
        raise LightningSepError(f"{present}: already exists, but not all the other stems do; remove it")
    audio = recording.read()
    check_format(output.kind, audio.sample_rate, audio.channels if system.adds_up else 1)
    stems = system.stems(recording, audio, output.block_seconds)
    stems = _as_two(stems, output.kept(sources)) if output.two_stems else stems
    stems = _speech(sources, system.front_end, stems, audio.sample_rate) if output.kaldi else stems
    stems = _without_start(stems, audio.context)
    # Kaldi reads 16-bit files only, and the challenge's baseline scales each to full range.
    gain = write_stems(targets, stems, audio.sample_rate, audio.values, output.kind, normalize=output.kaldi)
    return Outcome(recording.path, targets, gain)


def separate_files(
    inputs: str | Path | Sequence[str | Path],
    model: str | Path | Separator | None = None,
    out: str | Path = "separated",
    *,
    settings: Sequence[str] = (),
    estimates: str | Path | None = None,
    overwrite: bool = False,
    device: str = "auto",
    split: str | None = None,
    kaldi: bool = False,
    kind: str = "float",
    block_seconds: float | None = None,
    two_stems: str | None = None,
    filename: str | None = None,
    audio_track: int | None = None,
    channels: str | Sequence[int] | None = None,
    skip_existing: bool = False,
    ranks: Ranks | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
) -> list[Outcome]:
    """`lightning-sep separate`, with its options as arguments; `kind` is its `--format`.

    A recording that fails gets an outcome with the error, and the rest go on. Without `on_outcome`, which is called
    as each is done, an error is also a warning. With `ranks`, all of them call it and share the recordings; the first
    gets every outcome, the others' when all are done.
    """
    own = ranks or Ranks()

    def prepare() -> tuple[FromModel | FromEstimates, list[Recording], Output]:
        paths, numbers = as_paths(inputs), as_channels(channels)
        if (model is None) == (estimates is None):
            raise LightningSepError("give either --model or --estimates, or --turns for a meeting")
        if kind not in FORMATS:
            raise unknown("format", kind, FORMATS)
        data, rest = data_settings(settings, "chime")
        folders = [Path(each) for each in (out, estimates) if each is not None]
        options = kaldi, overwrite, block_seconds, two_stems, filename or TEMPLATE, skip_existing
        output = Output(Path(out), "pcm16" if kaldi else kind, *options)
        recordings = find_recordings(paths, folders, split, data.get("chime"), audio_track)
        system: FromModel | FromEstimates
        if model is not None:
            system = FromModel(open_model(model, rest, device_of(own, device)))
            introduce(system.separator)
        else:
            system = FromEstimates(folders[1], rest, device_of(own, device))
            tell(describe_device(system.device))
        output.check_distinct(recordings, system.sources)
        return system, [with_channels(each, numbers) if numbers else each for each in recordings], output

    def announce(outcome: Outcome) -> None:
        if on_outcome:
            on_outcome(outcome)
        elif outcome.error:
            warn(f"{outcome.recording}: was not separated ({outcome.error})")

    system, recordings, output = prepared(own, prepare)
    outcomes, share = [], recordings[own.rank :: own.count]
    for recording in share if own.rank else progress(share, "Separating"):
        try:
            outcomes.append(_separate(system, recording, output))
        except (LightningSepError, OSError) as error:
            outcomes.append(Outcome(recording.path, error=error))
            traceback.clear_frames(error.__traceback__)  # which hold the audio
        if not own.rank:
            announce(outcomes[-1])
    parts = own.gather(outcomes)
    for outcome in () if own.rank else itertools.chain(*parts[1:]):
        announce(outcome)
    return [parts[index % own.count][index // own.count] for index in range(len(recordings))]
