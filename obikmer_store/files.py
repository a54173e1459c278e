"""What POSIX file systems need to be told, and where they differ: syncs, locks and paths."""

import contextlib
import errno
import fcntl
import os

from obikmer_store.arrays import PathLike

_CANNOT_SYNC_A_FOLDER = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES)


def absolute(path: PathLike) -> str:
    """The same file from any working folder. `abspath` would fold `link/..` as text, and name another."""
    return os.fspath(path) if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def sync(descriptor: int) -> None:
    """Wait until the file is on the disk. On macOS, `fsync` alone leaves it in the drive's cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        with contextlib.suppress(OSError):  # some file systems lack it, and each says so in its own way
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(path: PathLike) -> None:
    """Make the folder's names last, if its file system offers that. Many network and FUSE ones do not."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC_A_FOLDER:
            raise


def open_lock(path: PathLike) -> int:
    """A descriptor to `flock`, whoever made the file. NFS locks only what is open for writing."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        if not os.path.exists(path):
            raise
        return os.open(path, os.O_RDONLY)
    with contextlib.suppress(OSError):  # whoever may write to the folder may take the lock
        folder_mode = os.stat(os.path.dirname(path) or ".").st_mode
        os.fchmod(descriptor, 0o644 | folder_mode & 0o022)
    return descriptor


def is_at(descriptor: int, path: PathLike) -> bool:
    """Whether the open file still has this name. Its link count cannot tell: NFS renames an open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise


def random_name() -> str:
    """A part of a file name that no other run will choose. `secrets` would load OpenSSL for this."""
    return os.urandom(8).hex()
