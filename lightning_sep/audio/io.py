"""Audio files as float32 arrays of shape (channel, sample): libsndfile first, FFmpeg's libraries for the rest."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import av
import numpy as np
import soundfile

from lightning_sep.audio import damage
from lightning_sep.errors import LightningSepError
from lightning_sep.files import atomic

AUDIO_SUFFIXES = frozenset(
    [".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4", ".aac", ".aif", ".aiff", ".w64", ".rf64", ".caf"]
)
_UNCOMPRESSED = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # FLAC reports PCM too, and seeks exactly
# Separated when found in a folder, but never taken for a corpus's stem.
OTHER_SUFFIXES = frozenset([".mkv", ".mka", ".mov", ".m4v", ".webm", ".avi", ".wma", ".wmv", ".aifc", ".au", ".ac3"])
_CODEC_SLACK = 0.2  # seconds by which a lossy stream may differ from its header
_BLOCK = 2**16


@dataclass(frozen=True)
class AudioFile:
    """One audio stream of a file, as its header describes it."""

    path: Path
    sample_rate: int
    channels: int
    length: int
    seekable: bool  # an excerpt can be read exactly without decoding what precedes it
    stream: int | None = None  # set when libsndfile cannot read the file
    siblings: tuple[Path, ...] = ()  # mono files that hold the channels after the first

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path, *self.siblings


def is_hidden(path: Path) -> bool:
    """What file managers and archivers leave among audio files."""
    return path.name.startswith(".") or path.name == "__MACOSX"


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not is_hidden(path) and not path.is_dir()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise LightningSepError(f"{path}: cannot be read as audio ({error.strerror})") from None
    except soundfile.LibsndfileError as error:
        raise LightningSepError(f"{path}: cannot be read as audio ({error.error_string})") from None


def probe(path: Path, stream: int = 0) -> AudioFile:
    """Describe one audio stream of a file without decoding it."""
    if not path.is_file():
        raise LightningSepError(f"{path}: no such file")
    if damage.inspect(path) and stream == 0:
        try:
            with sound_file(path) as info:
                damage.check_log(path, info.extra_info)
                if info.frames < 2**62:  # or it does not know
                    seekable = info.subtype.startswith(_UNCOMPRESSED)
                    return AudioFile(path, info.samplerate, info.channels, info.frames, seekable)
        except soundfile.LibsndfileError:
            pass
    with _naming(path), _container(path) as container:
        if stream >= len(container.streams.audio):
            raise LightningSepError(f"{path}: has {len(container.streams.audio)} audio streams, expected {stream + 1}")
        audio = container.streams.audio[stream]
        if not audio.codec_context or not audio.rate or not audio.channels:
            raise LightningSepError(f"{path}: cannot be read as audio (no sound in a known encoding)")
        if audio.duration and audio.time_base and "mp4" in container.format.name:  # others may only estimate it
            length = round(audio.duration * audio.time_base * audio.rate)
        else:
            length = sum(frame.samples for frame in container.decode(audio))
            declared = (container.duration or 0) / av.time_base * audio.rate
            if "matroska" in container.format.name and len(container.streams) == 1:
                _check_length(path, length, declared, audio.rate)
        return AudioFile(path, audio.rate, audio.channels, length, seekable=False, stream=stream)


def _container(path: Path) -> Any:
    return av.open(f"file:{path.absolute()}", options={"protocol_whitelist": "file"}, metadata_errors="ignore")


def _check_length(path: Path, found: int, declared: float, sample_rate: int) -> None:
    if found < declared - _CODEC_SLACK * sample_rate:
        raise damage.truncated(path, found, declared, "samples")


def probe_channels(paths: Sequence[Path]) -> AudioFile:
    """Describe mono files of one rate and length, such as `.CH1.wav` and on, as one recording."""
    first, *others = files = [probe(path) for path in paths]
    for file in files:
        if file.channels != 1 or file.stream is not None:
            raise LightningSepError(f"{file.path}: a file for one microphone must be mono WAV or FLAC")
        if (file.sample_rate, file.length) != (first.sample_rate, first.length):
            raise LightningSepError(
                f"{file.path}: has {file.length} samples at {file.sample_rate} Hz, "
                f"but {first.path.name} has {first.length} at {first.sample_rate} Hz"
            )
    return replace(first, channels=len(files), siblings=tuple(file.path for file in others))


def _decoded(file: AudioFile) -> Iterator[np.ndarray]:
    with _naming(file.path), _container(file.path) as container:
        planar = av.AudioResampler(format="fltp")
        for frame in container.decode(container.streams.audio[file.stream]):
            if (frame.rate, frame.layout.nb_channels) != (file.sample_rate, file.channels):
                raise LightningSepError(f"{file.path}: its sample rate or channels change partway")
            yield from (block.to_ndarray() for block in planar.resample(frame))


def _read_in_turn(file: AudioFile) -> Iterator[np.ndarray]:
    with _naming(file.path), ExitStack() as stack:
        opened = [stack.enter_context(sound_file(path)) for path in file.paths]
        while (parts := [each.read(_BLOCK, dtype="float32", always_2d=True).T for each in opened])[0].size:
            yield _joined(file, parts)


def blocks(file: AudioFile) -> Iterator[np.ndarray]:
    """Consecutive pieces, (channel, sample), without the padding that a codec adds at the end."""
    count, excess = 0, []
    for block in _read_in_turn(file) if file.stream is None else _decoded(file):
        declared = max(0, file.length - count)
        count += check_finite(file.path, block).shape[1]
        excess.append(block[:, declared:])
        yield block[:, :declared]
        if count > file.length + _CODEC_SLACK * file.sample_rate:  # no padding, but a header that is wrong
            yield from excess
            excess = []
        excess = excess if count > file.length else []
    if not count:
        raise LightningSepError(f"{file.path}: holds no samples")
    _check_length(file.path, count, file.length, 0 if file.seekable else file.sample_rate)


def decode(file: AudioFile) -> np.ndarray:
    """The whole stream, (channel, sample). A lossy codec may give up to a frame more than `file.length`."""
    if file.stream is None:
        waveform = read_range(file, 0, -1)
    else:
        waveform = np.concatenate([np.zeros((file.channels, 0), np.float32), *_decoded(file)], axis=1)
    _check_length(file.path, waveform.shape[1], file.length, file.sample_rate)
    return waveform


def sound_file(path: Path, *settings: Any, **named: Any) -> soundfile.SoundFile:
    """Opened by a name that need not be valid Unicode."""
    return soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path, *settings, **named)


def _joined(file: AudioFile, parts: Sequence[np.ndarray]) -> np.ndarray:
    for path, part in zip(file.paths, parts, strict=True):
        if part.shape != parts[0].shape:
            raise LightningSepError(f"{path}: is not as long as {file.path.name}")
    return np.concatenate(parts) if file.siblings else parts[0]


def read_range(file: AudioFile, start: int, length: int) -> np.ndarray:
    """Up to `length` samples from `start`, (channel, sample), by seeking."""
    parts = []
    for path in file.paths:
        with _naming(path), sound_file(path) as opened:
            opened.seek(min(start, opened.frames))
            parts.append(opened.read(length, dtype="float32", always_2d=True).T)
    return _joined(file, parts)


def check_finite(path: Path, waveform: np.ndarray) -> np.ndarray:
    if not np.isfinite(waveform).all():
        raise LightningSepError(f"{path}: holds NaN or infinite samples")
    return waveform


def read(path: str | Path | AudioFile) -> tuple[np.ndarray, int]:
    """A file's samples, (channel, sample), and its sample rate."""
    file = path if isinstance(path, AudioFile) else probe(Path(path))
    waveform = decode(file)
    if waveform.size == 0:
        raise LightningSepError(f"{file.path}: holds no samples")
    return check_finite(file.path, waveform), file.sample_rate


def wav_container(values: int) -> str:
    return "WAV" if values * 4 < 2**32 - 2**16 else "RF64"


def write(path: str | Path, waveform: np.ndarray, sample_rate: int, subtype: str = "FLOAT") -> None:
    """Write (channel, sample) as WAV; by default as floats, which cannot clip."""
    if not np.isfinite(waveform).all():
        raise LightningSepError(f"{path}: refusing to write NaN or infinite samples")
    try:
        with atomic(Path(path)) as scratch:
            soundfile.write(scratch, waveform.T, sample_rate, subtype=subtype, format=wav_container(waveform.size))
    except soundfile.LibsndfileError as error:
        raise LightningSepError(f"{path}: cannot be written ({error.error_string})") from None
