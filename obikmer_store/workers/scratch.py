"""Temporary files. They have no name, so even a killed process leaves none behind."""

import contextlib
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import BinaryIO, Self

import numpy as np
from numpy.typing import DTypeLike

from obikmer_store import files
from obikmer_store.arrays import Array
from obikmer_store.errors import writing
from obikmer_store.store.mapping import map_bytes


def describe(folder: str | None) -> str:
    return f"a temporary file in {folder or tempfile.gettempdir()} (see --tmp-dir)"


def nameless_file(folder: str | None) -> BinaryIO:
    with writing(describe(folder)):
        return tempfile.TemporaryFile(dir=folder)


def named_file(folder: str | None) -> BinaryIO:
    """A new file in a shared folder. Each attempt at a task gets its own, so repeating one does no harm."""
    with writing(describe(folder)):
        return open(os.path.join(folder or "", files.random_name()), "xb")


def map_file(path: str) -> Array:
    with writing(describe(os.path.dirname(path))), open(path, "rb") as file:
        return map_bytes(file.fileno(), os.fstat(file.fileno()).st_size)


def file_backed(folder: str | None, n: int, dtype: DTypeLike) -> Array:
    """A zeroed array that may be paged out. Its space is claimed now, as a full disk later is fatal."""
    size = max(n * np.dtype(dtype).itemsize, 1)
    with writing(describe(folder)), nameless_file(folder) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.frombuffer(mmap.mmap(file.fileno(), size), dtype, n)


def zeros(folder: str | None, n: int, dtype: DTypeLike, room: int) -> Array:
    """In memory if it takes at most `room` bytes, else in a file."""
    return np.zeros(n, dtype) if n * np.dtype(dtype).itemsize <= room else file_backed(folder, n, dtype)


@contextlib.contextmanager
def shared_folder(parent: str | None) -> Iterator[str]:
    """A folder for files that pass between a cluster's machines. A later writer sweeps it if need be."""
    folder = os.path.join(parent or "", f".scratch-{files.random_name()}")
    try:
        with writing(folder):
            os.mkdir(folder, 0o700)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class Shelf:
    """Keeps finished arrays until they can be written: in memory up to a limit, then in a file."""

    def __init__(self, folder: str | None, limit: int) -> None:
        self._folder, self._room = folder, limit
        self._file: BinaryIO | None = None

    def keep(self, data: Array) -> Array:
        self._room -= data.nbytes
        if self._room >= 0 or data.nbytes < mmap.PAGESIZE:
            return data
        self._file = self._file or nameless_file(self._folder)
        with writing(describe(self._folder)):
            offset = self._file.seek(-self._file.tell() % mmap.ALLOCATIONGRANULARITY, os.SEEK_CUR)
            self._file.write(data.data)
            self._file.flush()
        return map_bytes(self._file.fileno(), data.nbytes, offset)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
