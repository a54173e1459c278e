"""Opens outputs. A file is compressed by its suffix, and takes its name only once it is complete."""

import bz2
import contextlib
import errno
import io
import lzma
import os
import select
import shutil
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, TypeAlias

from isal import igzip

from obikmer_store import files
from obikmer_store.arrays import Array, PathLike
from obikmer_store.errors import ParameterError, writing
from obikmer_store.formats.streams import wait_for, zstd

Output: TypeAlias = PathLike | BinaryIO


class _Whole:
    """Writes all that it is given. An unbuffered or non-blocking file may take a part, or nothing."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while True:
            try:
                n = self._file.write(data)
            except BlockingIOError as error:
                n = getattr(error, "characters_written", 0)
            if n is None and not isinstance(self._file, io.RawIOBase):  # a caller's class that does not count
                return size
            data = rest = rest[n or 0 :]
            if not rest:
                return size
            if not n:
                self._wait()

    def flush(self) -> None:
        while True:
            try:
                self._file.flush()
                return
            except BlockingIOError:
                self._wait()

    def _wait(self) -> None:
        try:
            blocks = os.get_blocking(self._file.fileno())
        except (AttributeError, OSError):
            blocks = True
        if blocks:
            raise OSError(errno.EIO, "the file takes no more bytes")
        wait_for(self._file, select.POLLOUT)


def _compressor(path: str, file: BinaryIO) -> Any:
    suffix = os.path.splitext(path)[1].lower()
    if suffix == ".gz":
        return igzip.IGzipFile(filename="", fileobj=file, mode="wb", mtime=0)  # type: ignore[no-untyped-call]
    if suffix == ".zst":
        return zstd.ZstdFile(file, "wb", options={zstd.CompressionParameter.checksum_flag: 1})
    opener = {".bz2": bz2.BZ2File, ".xz": lzma.LZMAFile}.get(suffix)
    return opener(file, "wb") if opener else contextlib.nullcontext(file)


@contextlib.contextmanager
def open_output(output: Output) -> Iterator[BinaryIO]:
    """A binary file for a path. An open file is used as it is, and left open."""
    if not isinstance(output, str | os.PathLike):
        if isinstance(output, io.TextIOBase) or not hasattr(output, "write"):
            raise ParameterError("an output is a path or a binary file, such as sys.stdout.buffer")
        whole: Any = _Whole(output)
        with writing(getattr(output, "name", "the output")):
            yield whole
            whole.flush()
        return
    path = os.fspath(output)
    target = os.path.realpath(path)
    if path.endswith(os.sep):
        raise ParameterError(f"{path}: an output is a file, not a folder; name the file")
    direct = path.startswith(("/dev/std", "/dev/fd/")) or (os.path.exists(path) and not os.path.isfile(path))
    partial = (
        path if direct else os.path.join(os.path.dirname(target), f".obikmer-{files.random_name()}.partial")
    )
    try:
        with writing(path):
            with open(partial, "ab" if direct else "xb") as file, _compressor(path, file) as stream:
                yield stream
            if not direct:
                with contextlib.suppress(FileNotFoundError):
                    shutil.copymode(target, partial)
                os.replace(partial, target)
    finally:
        if not direct:
            with contextlib.suppress(OSError):
                os.unlink(partial)


def write_blocks(output: Output, header: bytes, blocks: Iterable[Array | bytes]) -> None:
    """The header waits for the first block, so an input that is refused at once leaves no output."""
    with open_output(output) as out:
        for block in blocks:
            out.write(header)
            out.write(block if isinstance(block, bytes) else block.data)
            header = b""
        out.write(header)
