"""Models on the Hugging Face hub, named `hf:OWNER/REPO[/FILE][@REVISION]`. Its client does the caching."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from lightning_sep.errors import LightningSepError, first_line
from lightning_sep.models import FILE_NAME, HUB_PREFIX
from lightning_sep.separation.foreign import demucs

PREFIX = HUB_PREFIX
YAML = (".yaml", ".yml")
WEIGHTS = (".safetensors", ".ckpt", ".th", ".pt", ".pth")


@dataclass(frozen=True)
class Reference:
    repository: str
    file: str | None = None
    revision: str | None = None
    unchanging: bool = False  # a cached copy then serves without asking the hub

    @classmethod
    def parse(cls, text: str, unchanging: bool = False) -> "Reference":
        match = re.fullmatch(r"hf:(?://)?([\w.-]+/[\w.-]+)(?:/([^@]*))?(?:@(.+))?", text)
        if not match or ".." in PurePosixPath(match[2] or "").parts:
            raise LightningSepError(f"{text}: expected hf:OWNER/REPO, then optionally /FILE and @REVISION")
        return cls(match[1], match[2] or None, match[3], unchanging)

    def __str__(self) -> str:
        return "@".join(filter(None, [PREFIX + "/".join(filter(None, [self.repository, self.file])), self.revision]))

    def beside(self, name: str) -> "Reference":
        return replace(self, file=str(PurePosixPath(self.file or "_").with_name(name)))


@contextmanager
def _one_line(reference: Reference, downloading: bool = True) -> Iterator[None]:
    from huggingface_hub import errors

    logger = logging.getLogger("huggingface_hub")  # it would print every retry
    level = logger.level
    logger.setLevel(logging.ERROR)
    elsewhere = "or download it elsewhere and give its folder"
    try:
        yield
    except errors.RemoteEntryNotFoundError:
        raise LightningSepError(f"{reference}: the repository has no such file") from None
    except errors.RevisionNotFoundError:
        raise LightningSepError(f"{reference}: the repository has no such revision") from None
    except errors.RepositoryNotFoundError:
        raise LightningSepError(f"{reference}: no such repository, or it needs `hf auth login`") from None
    except errors.HFValidationError as error:
        raise LightningSepError(f"{reference}: {first_line(error)}") from None
    except Exception as error:  # the client lets its HTTP library's errors through, and that library differs by version
        if isinstance(error, OSError) and error.filename:
            raise
        refused = "client has been closed" in str(error)  # how early 1.x versions fail when they try again
        if not downloading or refused or isinstance(error, errors.LocalEntryNotFoundError):
            raise LightningSepError(
                f"{reference}: the hub cannot be reached and there is no cached copy; check the network, {elsewhere}"
            ) from None
        raise LightningSepError(
            f"{reference}: the download failed or was cut off ({first_line(error)[:120]}); run it again, {elsewhere}"
        ) from None
    finally:
        logger.setLevel(level)


def download(reference: Reference) -> tuple[Path, Reference]:
    """The file in the cache, and a reference to the commit that it is from."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    repository, file, revision = reference.repository, str(reference.file), reference.revision
    with _one_line(reference):
        cached = reference.unchanging and try_to_load_from_cache(repository, file, revision=revision)
        path = Path(cached if isinstance(cached, str) else hf_hub_download(repository, file, revision=revision))
    return path, replace(reference, revision=path.parents[file.count("/")].name)


def _listing(reference: Reference) -> list[str]:
    """The repository's files, or without a network those in the cache."""
    from huggingface_hub import HfApi, constants

    try:
        with _one_line(reference, downloading=False):
            info = HfApi().model_info(reference.repository, revision=reference.revision, timeout=30)
        return [sibling.rfilename for sibling in info.siblings or []]
    except LightningSepError:
        folder = Path(constants.HF_HUB_CACHE) / f"models--{reference.repository.replace('/', '--')}"
        revision = reference.revision or "main"
        branch = folder / "refs" / revision
        snapshot = folder / "snapshots" / (branch.read_text().strip() if branch.is_file() else revision)
        if cached := [path.relative_to(snapshot).as_posix() for path in snapshot.rglob("*") if path.is_file()]:
            return cached
        raise


def main_file(names: list[str], where: object) -> str:
    """Which of a folder's or a repository's files is the model: ours, a lone file of weights, or a Demucs bag."""
    weights, settings = ([name for name in names if name.endswith(suffixes)] for suffixes in (WEIGHTS, YAML))
    if FILE_NAME in names:
        return FILE_NAME
    # Demucs names its files by signature, and the bag by the model.
    if len(settings) == 1 and weights and all(re.fullmatch(r"[0-9a-f]{8}(-\w+)?", Path(name).stem) for name in weights):
        return settings[0]
    if len(weights) == 1:
        return weights[0]
    if len(settings) == 1 and weights and all(name.endswith((".safetensors", ".th")) for name in weights):
        return settings[0]
    if not weights:
        raise LightningSepError(f"{where}: holds no {FILE_NAME}, and no other model")
    raise LightningSepError(
        f"{where}: holds several models; add the name of one of {', '.join(sorted(weights + settings)[:8])}"
    )


def _download_member(bag: Reference, signature: str) -> None:
    try:
        download(bag.beside(f"{signature}.safetensors"))
    except LightningSepError:
        folder = PurePosixPath(str(bag.file)).parent
        beside = [path.name for path in map(PurePosixPath, _listing(bag)) if path.parent == folder]
        if not (name := demucs.file_for(signature, beside)) or not name.endswith(".th"):
            raise
        download(bag.beside(name))


def fetch(reference: Reference) -> tuple[Path, Reference]:
    """Like `download`, for a whole model: it finds the file if none is named, and brings a bag's members."""
    if reference.file is None:
        reference = replace(reference, file=main_file(_listing(reference), reference))
    path, pinned = download(reference)
    for signature in demucs.signatures(path) if path.suffix in YAML else []:
        _download_member(pinned, signature)
    return path, pinned


def config_for(checkpoint: Reference) -> Reference | None:
    """The YAML file of the same name in the repository, or else its only one."""
    assert checkpoint.file
    try:
        return download(checkpoint.beside(f"{PurePosixPath(checkpoint.file).stem}.yaml"))[1]
    except LightningSepError:
        names = [name for name in _listing(checkpoint) if name.endswith(YAML)]
        return replace(checkpoint, file=names[0]) if len(names) == 1 else None
