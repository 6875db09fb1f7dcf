"""A table that lists a corpus's files: a row per track and a column per source, or a row per file."""

from pathlib import Path

from lightning_sep import tables
from lightning_sep.audio import io
from lightning_sep.data.layouts import names
from lightning_sep.data.layouts.listing import UNSPLIT, Entry, Listing
from lightning_sep.errors import LightningSepError
from lightning_sep.tables import Row

_SUFFIXES = tuple(io.AUDIO_SUFFIXES | io.OTHER_SUFFIXES)
_OF_PATHS = ("path", "paths", "file", "filename", "filepath", "wav", "audio")
_COLUMNS = {
    "track": ("id", "name", "track", "song", "title", "utterance", "utt", "key"),
    "split": ("split", "subset", "set", "partition"),
    "source": ("source", "stem", "instrument"),
}


def _is_path(cell: str) -> bool:
    return cell.lower().endswith(_SUFFIXES)


def _column(header: Row, kind: str, paths: list[int]) -> int | None:
    """Failing the name itself, one like "mixture_ID" or "track name"."""
    words = {index: tables.words(cell) for index, cell in enumerate(header.cells) if index not in paths}
    for part in (slice(None), slice(1), slice(-1, None)) if kind == "track" else (slice(None),):
        for name in _COLUMNS[kind]:
            for index in (index for index, own in words.items() if own[part] == [name]):
                return index
    return None


def _resolved(manifest: Path, cell: str) -> Path:
    path = manifest.parent / Path(cell).expanduser()
    return manifest.parent / cell.replace("\\", "/") if "\\" in cell and not path.exists() else path


def list_manifest(path: Path) -> Listing:
    """Paths are relative to the table. The split is in a column, or else in the table's own name."""
    table = tables.read_table(
        path,
        lambda row: any(map(_is_path, row.cells)),
        lambda row: sum(map(bool, row.cells)) > 1 and not _is_units(row),
    )
    paths = sorted({index for row in table.rows for index, cell in enumerate(row.cells) if _is_path(cell)})
    if not (header := table.header) or not paths:
        raise LightningSepError(f"{path}: expected a row that names the columns, then rows with paths of audio files")
    # Names such as "u1.wav", where the other columns have the folders too.
    paths = [index for index in paths if not {"id", "key"} & set(tables.words(header[index]))] or paths
    track, split, source = (_column(header, kind, paths) for kind in _COLUMNS)
    labels = {index: "_".join(w for w in tables.words(header[index]) if w not in _OF_PATHS) for index in paths}
    per_file = len(paths) == 1 and source is not None and track is not None
    if not per_file and (len(paths) < 2 or len(set(labels.values()) - {""}) < len(paths)):
        raise LightningSepError(
            f"{path}: expected a column of paths for each source, named after it; or the columns track, source and path"
        )
    named = names.splits_named(path.stem)
    default = named.pop() if len(named) == 1 else UNSPLIT
    found: dict[tuple[str, str], dict[str, list[Path]]] = {}
    for row in table.rows:
        if row.cells == header.cells:  # tables that were joined
            continue
        if not (given := [index for index in paths if row[index]]):
            raise LightningSepError(f"{path}: line {row.line}: names no audio file")
        if split is not None and not names.split_and_source(row[split]):
            raise LightningSepError(
                f"{path}: line {row.line}: the split is {row[split]!r}; expected train, valid or test"
            )
        own = default if split is None else names.splits_named(row[split]).pop()
        name = row[track] if track is not None else ""
        key = own, name.replace("/", "_") or f"{Path(row[given[0]]).stem}_{len(found) + 1}"
        if key in found and not per_file:
            raise LightningSepError(f"{path}: line {row.line}: the track '{name}' is listed twice")
        for index in given:
            label = row[source] if per_file and source is not None else labels[index]
            found.setdefault(key, {}).setdefault(label, []).append(_resolved(path, row[index]))
    splits: dict[str, list[Entry]] = {}
    for (own, name), sources in found.items():
        files = {label: (each[0], 0) for label, each in sources.items()}
        parts = {label: tuple(each[1:]) for label, each in sources.items() if each[1:]}
        splits.setdefault(own, []).append(Entry(name, path / name, files, parts=parts))
    return Listing(path, "manifest", splits, (f"a table with a row per {'file' if per_file else 'track'}",))


def _is_units(row: Row) -> bool:
    """A row under the header, which leaves the columns of names and paths empty."""
    return not any(
        word in (*_OF_PATHS, *_COLUMNS["source"]) or names.is_source(word)
        for word in tables.words(" ".join(row.cells))
        if len(word) > 1
    ) and not all(row.cells)
