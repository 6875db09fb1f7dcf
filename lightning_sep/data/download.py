"""Corpora that can be fetched without registering."""

import shutil
import tempfile
import zipfile
from http.client import HTTPException
from pathlib import Path

import yaml

from lightning_sep.errors import LightningSepError, first_line, unknown

DOWNLOADS = ("musdb18-7",)


def require_ffmpeg(purpose: str) -> None:
    """musdb and museval cannot even be imported without these programs."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise LightningSepError(f"{purpose} needs the ffmpeg and ffprobe programs on PATH; install FFmpeg")


def download(name: str, out: Path, url: str | None = None) -> None:
    """Fetch a corpus into `out` through musdb, from `url` if given. An interrupted download leaves no corpus."""
    if name not in DOWNLOADS:
        raise unknown("download", name, DOWNLOADS)
    if (out / "train").is_dir():
        return
    if out.exists() and any(out.iterdir()):
        raise LightningSepError(f"{out}: is not empty; choose another folder")
    require_ffmpeg("downloading through musdb")
    import musdb

    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".download-") as name_of_scratch:
        scratch = Path(name_of_scratch).absolute()
        setup = yaml.safe_load((Path(musdb.__file__).parent / "configs" / "mus.yaml").read_text())
        setup["sample-url"] = url or setup["sample-url"]
        (scratch / "setup.yaml").write_text(yaml.safe_dump(setup))
        try:
            musdb.DB(root=str(scratch / name), setup_file=str(scratch / "setup.yaml"), download=True)
        except (OSError, ValueError, RuntimeError, HTTPException, zipfile.BadZipFile) as error:
            raise LightningSepError(f"{setup['sample-url']}: download failed ({first_line(error)})") from None
        (scratch / name).replace(out)
