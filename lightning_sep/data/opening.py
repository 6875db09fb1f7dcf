"""Opening a corpus of any layout."""

import os
from pathlib import Path
from typing import Any

from lightning_sep.data.corpus import Corpus
from lightning_sep.data.grouping import Grouping
from lightning_sep.data.layouts.chime import ChimeCorpus, Selection
from lightning_sep.data.layouts.chime_files import (
    find_data,
)
from lightning_sep.errors import LightningSepError
from lightning_sep.files import cache_dir as default_cache_dir


def open_corpus(
    root: Any, sources: Grouping = None, chime: Selection | dict[str, Any] | None = None, cache_dir: Path | None = None
) -> Corpus:
    """A corpus in any layout. `chime` is refused for the others."""
    data = find_data(Path(root).expanduser()) if isinstance(root, str | os.PathLike) else None
    if data is None:
        corpus = Corpus(root, sources)
        if chime:
            raise LightningSepError(f"{root}: data.chime is for the CHiME layout, with data/audio/16kHz/isolated")
        return corpus
    selection = chime if isinstance(chime, Selection) else Selection(**chime or {})
    return ChimeCorpus(data, sources, selection, cache_dir or default_cache_dir())
