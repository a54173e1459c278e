"""Segment files: arrays laid end to end, written once and then only mapped."""

import contextlib
import ctypes
import mmap
import os
import re
import weakref
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
import xxhash

from obikmer_store.arrays import Array, Packed
from obikmer_store.errors import DamagedIndexError, SetupError, writing
from obikmer_store.store.records import Entry, Placed

FOLDER = "segments"
NAME = re.compile(r"(\d{6,})(-[0-9a-f]{16})?-(unitigs|mphf|evidence|payload)\.seg")
REMEDY = "restore the index from a copy, or build it again"
# Arrays that `reindex` keeps have files of their own, so the others can be deleted whole.
_FILE_OF_ARRAY = {"bases": "unitigs", "chunk_lengths": "unitigs", "kmer_pilots": "mphf", "kmer_remap": "mphf"}
_WRITE_BACK_BITS = 22
_SYNC_FILE_RANGE_WRITE = 2

# Python's mmap holds a descriptor for each mapping, and an index may have more segments than `ulimit -n`.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [
    ctypes.c_void_p,
    ctypes.c_size_t,
    ctypes.c_int,
    ctypes.c_int,
    ctypes.c_int,
    ctypes.c_int64,
]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


class _Mapping:
    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {"data": (address, True), "shape": (size,), "typestr": "|u1", "version": 3}
        weakref.finalize(self, _libc.munmap, address, size).atexit = False


def map_bytes(descriptor: int, size: int, offset: int = 0) -> Array:
    """A read-only uint8 memory map that outlives the descriptor, and ends with the last view of it."""
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, offset)
    if address == -1:
        raise SetupError(
            f"cannot map a file ({os.strerror(ctypes.get_errno())}); raise `ulimit -v`, or compact the index"
        )
    return np.asarray(_Mapping(address, size))


def map_segment(path: Path, size: int) -> Array:
    try:
        with open(path, "rb") as file:
            found = os.fstat(file.fileno()).st_size
            if found != size:
                raise DamagedIndexError(
                    f"{path}: the segment has {found:,} bytes instead of {size:,}; {REMEDY}"
                )
            return map_bytes(file.fileno(), size)
    except FileNotFoundError:
        raise DamagedIndexError(f"{path}: the segment is missing; {REMEDY}") from None
    except OSError as error:
        raise DamagedIndexError(
            f"{path}: cannot read the segment ({error.strerror}); check its permissions"
        ) from None


def checksum(data: Array) -> int:
    """xxh3-64, signed so that SQLite can hold it."""
    return int.from_bytes(xxhash.xxh3_64_digest(data.data), signed=True)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _start_writing_back(descriptor: int) -> None:
    """On Linux, let the disk work while we do, so that the last fsync is short. A hint: it may fail."""
    if hasattr(_libc, "sync_file_range"):
        whole_file = ctypes.c_int64(0)
        _libc.sync_file_range(descriptor, whole_file, whole_file, _SYNC_FILE_RANGE_WRITE)


class SegmentWriter:
    """Appends arrays to the files `PREFIX-PART.seg`. They are synced if the block ends without an error."""

    def __init__(self, folder: Path, prefix: str) -> None:
        self._folder, self._prefix = folder, prefix
        self._files: dict[str, BinaryIO] = {}

    def place(self, entry: Entry) -> Entry:
        """The entry with its new arrays written."""
        arrays: dict[str, Packed | Placed] = {}
        for name, array in entry.arrays.items():
            part = _FILE_OF_ARRAY.get(name, "evidence" if entry.is_layer else "payload")
            arrays[name] = (
                self._append(f"{self._prefix}-{part}.seg", array) if isinstance(array, Packed) else array
            )
        return entry._replace(arrays=arrays)

    def _append(self, name: str, array: Packed) -> Placed:
        with writing(self._folder / name):
            if name not in self._files:
                self._files[name] = open(self._folder / name, "xb", buffering=1 << 18)  # noqa: SIM115
            offset = self._files[name].tell()
            self._files[name].write(array.data.data)
            if offset >> _WRITE_BACK_BITS != (offset + len(array.data)) >> _WRITE_BACK_BITS:
                _start_writing_back(self._files[name].fileno())
        return Placed(name, offset, len(array.data), array.bits, checksum(array.data))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            for name, file in {} if failure else self._files.items():
                with writing(self._folder / name):
                    file.flush()
                    os.fsync(file.fileno())
        finally:
            for file in self._files.values():
                with contextlib.suppress(OSError):
                    file.close()
