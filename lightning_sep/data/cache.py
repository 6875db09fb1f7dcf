"""Compressed audio, decoded once into raw float32 files that excerpts are read from by seeking."""

import contextlib
import hashlib
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from filelock import FileLock

from lightning_sep.audio import io
from lightning_sep.audio.io import AudioFile
from lightning_sep.errors import LightningSepError, warn
from lightning_sep.files import atomic
from lightning_sep.progress import progress


class DecodeCache:
    """Holds at most `max_bytes`, dropping what was read longest ago. Workers, ranks and runs may share a folder."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.folder = folder / "decoded"
        self.max_bytes = max_bytes
        self._entries: dict[AudioFile, Path] = {}

    def read(self, file: AudioFile, start: int, length: int) -> np.ndarray:
        """Up to `length` samples from `start`, (channel, sample)."""
        start = min(start, file.length)
        if file.seekable:
            return io.read_range(file, start, length)
        entry = self._entries.get(file) or self._entries.setdefault(file, self._entry(file))
        with contextlib.suppress(FileNotFoundError):
            return self._read_entry(entry, file.channels, start, length)
        # A fixed set of locks, so that they do not pile up.
        with self._lock(entry.name[:2]):
            with contextlib.suppress(FileNotFoundError):  # another process may have decoded it meanwhile
                return self._read_entry(entry, file.channels, start, length)
            waveform = io.decode(file)
            self._store(entry, waveform)
        return waveform[:, start : start + length]

    def fill(self, files: Iterable[AudioFile]) -> None:
        """Decode ahead of training, if everything fits."""
        compressed = [file for file in dict.fromkeys(files) if not file.seekable]
        needed = sum(4 * file.channels * file.length for file in compressed)
        if needed > self.max_bytes:
            warn(
                f"the decoded corpus takes {needed / 1e9:.3g} GB but data.cache_gb is {self.max_bytes / 1e9:.3g}, "
                "so songs will be decoded again and again; raise it if the disk allows"
            )
            return
        with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
            for _ in progress(
                pool.map(lambda file: self.read(file, 0, 1).size, compressed), "Decoding", len(compressed)
            ):
                pass

    def _entry(self, file: AudioFile) -> Path:
        status = file.path.stat()
        identity: tuple[object, ...] = (str(file.path.resolve()), status.st_size, status.st_mtime_ns, file.stream)
        identity += (file.order, file.links) if file.order or file.links else ()
        return self.folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.f32"

    @staticmethod
    def _read_entry(entry: Path, channels: int, start: int, length: int) -> np.ndarray:
        with entry.open("rb") as raw:
            raw.seek(4 * channels * start)
            samples = np.frombuffer(raw.read(4 * channels * length), np.float32)
        with contextlib.suppress(OSError):
            os.utime(entry)
        return samples.reshape(-1, channels).T

    def _lock(self, name: str) -> FileLock:
        try:
            (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise LightningSepError(
                f"{self.folder}: {error.strerror}; set data.cache_dir to a writable folder"
            ) from None
        return FileLock(self.folder / "locks" / name)

    def _store(self, entry: Path, waveform: np.ndarray) -> None:
        if waveform.nbytes > self.max_bytes:
            return
        with self._lock("size"):
            for abandoned in self.folder.glob(".*.partial"):  # only the lock's holder writes
                abandoned.unlink()
            kept = sorted((path.stat().st_mtime_ns, path.stat().st_size, path) for path in self.folder.glob("*.f32"))
            excess = sum(size for _, size, _ in kept) + waveform.nbytes - self.max_bytes
            for _, size, path in kept:
                if excess <= 0:
                    break
                path.unlink()
                excess -= size
            try:
                with atomic(entry) as scratch:
                    scratch.write_bytes(np.ascontiguousarray(waveform.T).data)
            except OSError as error:
                warn(f"{self.folder}: cannot cache decoded audio ({error.strerror}); loading will be slow")
