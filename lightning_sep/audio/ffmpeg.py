"""Decoding with FFmpeg's libraries, as a player would: the default track, past damaged frames and changes of format."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from lightning_sep.audio.containers import is_filler
from lightning_sep.errors import LightningSepError, warn

# The order of a WAV file's speakers.
_SPEAKERS = (
    "FL",
    "FR",
    "FC",
    "LFE",
    "BL",
    "BR",
    "FLC",
    "FRC",
    "BC",
    "SL",
    "SR",
    "TC",
    "TFL",
    "TFC",
    "TFR",
    "TBL",
    "TBC",
    "TBR",
)
_PLAYLISTS = ("hls", "concat", "dash")


def container(path: Path) -> Any:
    return av.open(f"file:{path.absolute()}", options={"protocol_whitelist": "file"}, metadata_errors="ignore")


def has_sound(path: Path) -> bool:
    """Whether a file with an unfamiliar extension is audio. A playlist is not: its files are found by themselves."""
    try:
        with container(path) as opened:
            if opened.format.name in _PLAYLISTS or not opened.streams.audio:
                return False
            return next(opened.decode(opened.streams.audio[0]), None) is not None
    except (av.FFmpegError, OSError, ValueError):
        return False


def default_stream(opened: Any) -> int:
    marked = (n for n, stream in enumerate(opened.streams.audio) if stream.disposition & av.stream.Disposition.default)
    return next(marked, 0)


def wav_order(stream: Any) -> tuple[int, ...]:
    """The stream's channels in a WAV file's order; nothing if they are in it already, or are no speakers."""
    names = [channel.name for channel in stream.layout.channels]
    if not set(names) <= set(_SPEAKERS):
        return ()
    order = sorted(range(len(names)), key=lambda index: _SPEAKERS.index(names[index]))
    return () if order == sorted(order) else tuple(order)


def _frames(path: Path, opened: Any, stream: Any, tell: bool) -> Iterator[Any]:
    """A damaged frame comes as None."""
    good = damaged = 0
    for packet in opened.demux(stream):
        try:
            frames = packet.decode()
        except (av.error.InvalidDataError, av.error.PatchWelcomeError, PermissionError):
            frames = [] if is_filler(bytes(packet)) else [None]
        good, damaged = good + (frames != [None]), damaged + (frames == [None])
        yield from frames
    if damaged >= good > 0:
        raise LightningSepError(f"{path}: cannot be read as audio (most of it is damaged)")
    if damaged and tell:
        warn(f"{path}: {damaged} damaged frame{'s' * (damaged > 1)} left silent; the rest is read")


def decoded(path: Path, index: int, rate: int, channels: int, tell: bool = True) -> Iterator[np.ndarray]:
    """Consecutive pieces, (channel, sample), converted if the stream's format changes partway."""
    with container(path) as opened:
        stream = opened.streams.audio[index]
        form, converter, last = None, None, 0
        layout = stream.layout
        for frame in _frames(path, opened, stream, tell):
            if frame is None:
                yield np.zeros((channels, last), np.float32)  # so that what follows keeps its time
                continue
            if form != (form := (frame.rate, frame.layout.name, frame.format.name)):
                yield from map(_planes, converter.resample(None)) if converter else ()
                converter = av.AudioResampler(
                    "flt", frame.layout if frame.layout.nb_channels == channels else layout, rate
                )
            assert converter is not None
            last = round(frame.samples * rate / frame.rate)
            yield from map(_planes, converter.resample(frame))
        yield from map(_planes, converter.resample(None)) if converter else ()


def _planes(frame: Any) -> np.ndarray:
    """From packed samples: PyAV miscounts the planes of eight or more channels."""
    return frame.to_ndarray().reshape(-1, frame.layout.nb_channels).T
