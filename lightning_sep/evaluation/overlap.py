"""Finding the songs that a model has heard in training, also across DSD100 and MUSDB18, whose splits cross."""

import re
from collections.abc import Iterable

_NUMBERED = re.compile(r"(\d{3}) - (.+ - .+)")


def dsd100_number(name: str) -> int | None:
    match = _NUMBERED.fullmatch(name)
    return int(match[1]) if match else None


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", re.sub("[`'\u2019]", "", text.casefold()).replace("&", " and ")))


def _title(name: str) -> tuple[str, ...] | None:
    return _words(name.rpartition(" - ")[2]) if " - " in name else None


def heard_in_training(tracks: Iterable[str], training_tracks: Iterable[str]) -> list[str]:
    """The tracks with the name of a training track. Between DSD100's "NNN - Artist - Title" and an "Artist - Title"
    the title is enough, since artists are not always spelt alike.
    """
    training_tracks = list(training_tracks)
    names = {_words(name) or name for name in training_tracks}
    titles = {(dsd100_number(name) is None, _title(name)) for name in training_tracks if _title(name)}
    return [
        name
        for name in tracks
        if (_words(name) or name) in names or (dsd100_number(name) is not None, _title(name)) in titles
    ]
