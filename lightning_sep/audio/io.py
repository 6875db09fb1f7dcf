"""Audio files as float32 arrays of shape (channel, sample): libsndfile first, FFmpeg's libraries for the rest."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import av
import numpy as np
import soundfile

from lightning_sep.errors import LightningSepError
from lightning_sep.files import atomic

AUDIO_SUFFIXES = frozenset(
    [".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4", ".aac", ".aif", ".aiff", ".w64", ".rf64", ".caf"]
)
_UNCOMPRESSED = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # FLAC reports PCM too, and seeks exactly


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
    if stream == 0:
        try:
            info = soundfile.info(path)
            return AudioFile(path, info.samplerate, info.channels, info.frames, info.subtype.startswith(_UNCOMPRESSED))
        except soundfile.LibsndfileError:
            pass
    with _naming(path), av.open(str(path.absolute())) as container:
        if stream >= len(container.streams.audio):
            raise LightningSepError(f"{path}: has {len(container.streams.audio)} audio streams, expected {stream + 1}")
        audio = container.streams.audio[stream]
        if audio.duration is not None and audio.time_base is not None:
            length = round(audio.duration * audio.time_base * audio.rate)
        else:
            length = sum(frame.samples for frame in container.decode(audio))
        return AudioFile(path, audio.rate, audio.channels, length, seekable=False, stream=stream)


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


def decode(file: AudioFile) -> np.ndarray:
    """The whole stream, (channel, sample). A lossy codec may give up to a frame more than `file.length`."""
    if file.stream is None:
        return read_range(file, 0, -1)
    with _naming(file.path), av.open(str(file.path.absolute())) as container:
        planar = av.AudioResampler(format="fltp")
        frames = container.decode(container.streams.audio[file.stream])
        blocks = [block.to_ndarray() for frame in frames for block in planar.resample(frame)]
    return np.concatenate(blocks, axis=1) if blocks else np.zeros((file.channels, 0), np.float32)


def read_range(file: AudioFile, start: int, length: int) -> np.ndarray:
    """Up to `length` samples from `start`, (channel, sample), by seeking."""
    parts = []
    for path in file.paths:
        with _naming(path):
            parts.append(soundfile.read(path, frames=length, start=start, dtype="float32", always_2d=True)[0].T)
        if parts[-1].shape != parts[0].shape:
            raise LightningSepError(f"{path}: is not as long as {file.path.name}")
    return np.concatenate(parts) if file.siblings else parts[0]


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


def write(path: str | Path, waveform: np.ndarray, sample_rate: int, subtype: str = "FLOAT") -> None:
    """Write (channel, sample) as WAV; by default as floats, which cannot clip."""
    if not np.isfinite(waveform).all():
        raise LightningSepError(f"{path}: refusing to write NaN or infinite samples")
    container = "WAV" if waveform.size * 4 < 2**32 - 2**16 else "RF64"
    try:
        with atomic(Path(path)) as scratch:
            soundfile.write(scratch, waveform.T, sample_rate, subtype=subtype, format=container)
    except soundfile.LibsndfileError as error:
        raise LightningSepError(f"{path}: cannot be written ({error.error_string})") from None
