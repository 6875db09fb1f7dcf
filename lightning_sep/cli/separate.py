"""`lightning-sep separate`"""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lightning_sep.audio import io
from lightning_sep.cli.messages import report
from lightning_sep.cli.model import open_model
from lightning_sep.errors import LightningSepError
from lightning_sep.progress import progress
from lightning_sep.separation.chain import Separator


def _expand(inputs: Sequence[Path], out: Path) -> list[Path]:
    """The files given, and the audio files in and below the folders given, except earlier results."""
    files = []
    for path in inputs:
        if not path.is_dir():
            files.append(path)
            continue
        results = (
            out.resolve() if out.resolve() != path.resolve() and out.resolve().is_relative_to(path.resolve()) else None
        )
        found = [
            file
            for file in sorted(path.rglob("*"))
            if io.is_audio(file) and not (results and file.resolve().is_relative_to(results))
        ]
        if not found:
            raise LightningSepError(f"{path}: holds no audio files")
        files += found
    return list({file.resolve(): file for file in files}.values())


def output_names(files: Sequence[Path]) -> list[str]:
    """Each file's name without its extension. Files that share one also get their folder's name, then a number."""
    names = [re.sub(r"(?i)(?<=.)\.stem$", "", file.stem) for file in files]
    names = [name if name.strip(".") else file.name for name, file in zip(names, files, strict=True)]
    counts = Counter(name.casefold() for name in names)
    taken = {name for name, count in counts.items() if count == 1}
    for index, (name, file) in enumerate(zip(names, files, strict=True)):
        if counts[name.casefold()] > 1:
            base = candidate = f"{file.absolute().parent.name}_{name}"
            number = 1
            while candidate.casefold() in taken:
                number += 1
                candidate = f"{base}_{number}"
            taken.add(candidate.casefold())
            names[index] = candidate
    return names


def _separate_file(separator: Separator, file: Path, folder: Path, overwrite: bool) -> None:
    targets = {source: folder / f"{source}.wav" for source in separator.sources}
    for target in targets.values():
        if target.exists() and not overwrite:
            raise LightningSepError(f"{target}: already exists; use --overwrite or another --out")
    waveform, sample_rate = io.read(file)
    try:
        stems = separator.separate(waveform, sample_rate)
    except LightningSepError as error:
        raise LightningSepError(f"{file}: {error}") from None
    for source, stem in stems.items():
        io.write(targets[source], stem, sample_rate)


def separate_files(arguments: Sequence[str], model: str, out: Path, overwrite: bool, device: str) -> bool:
    """Returns whether every input was separated. One that fails is reported, and the rest go on."""
    overrides = [text for text in arguments if re.match(r"\+*[\w.]+=", text) and not Path(text).exists()]
    files = _expand([Path(text) for text in arguments if text not in overrides], out)
    if not files:
        raise LightningSepError("give at least one audio file or folder")
    separator = open_model(model, overrides, device)
    succeeded = True
    for file, name in progress(list(zip(files, output_names(files), strict=True)), "Separating"):
        try:
            _separate_file(separator, file, out / name, overwrite)
            print(f"{file} -> {out / name}", flush=True)
        except (LightningSepError, OSError) as error:
            report("error", error)
            succeeded = False
    return succeeded
