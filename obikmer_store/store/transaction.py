"""One change to an index, whole or not at all.

1. Take the writer's lock: an flock, which dies with its process.
2. Sweep what an earlier crash left.
3. Write new segments, and sync them and their folder.
4. Commit the catalog. A new index is made in a hidden folder beside its place, and renamed.
5. Sweep the files that the catalog does not name: the old ones, or after a failure the new ones.
"""

import contextlib
import fcntl
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import apsw
import xxhash

from obikmer_store.arrays import PathLike
from obikmer_store.errors import IndexBusyError, IndexExistsError, ObikmerError, writing
from obikmer_store.store import catalog, commit, segments
from obikmer_store.store.commit import Change
from obikmer_store.store.records import Operation
from obikmer_store.store.snapshot import Snapshot
from obikmer_store.version import __version__

LOCK = "writer.lock"
SCRATCH = re.compile(r"\.scratch-[0-9a-f]{16}")
_NEW_CATALOG = f".{catalog.FILE}.new"
_NEW_CATALOG_FILES = (_NEW_CATALOG, f"{_NEW_CATALOG}-journal")


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def _locked(folder: Path, index: PathLike, staging: bool = False) -> Iterator[None]:
    """Hold the folder's lock, and remove its file afterwards. A `staging` folder is made and removed too."""
    while True:
        descriptor = None
        try:
            with writing(index):
                if staging:
                    folder.mkdir(exist_ok=True)
                descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
                if not _try_lock(descriptor):
                    raise IndexBusyError(f"{index}: locked by another writer; wait until it has finished")
            if os.fstat(descriptor).st_nlink:  # else the last writer removed it just before we locked it
                yield
                return
        finally:
            with contextlib.suppress(OSError):
                if descriptor is None and staging:
                    folder.rmdir()
                elif descriptor is not None and _try_lock(descriptor) and os.fstat(descriptor).st_nlink:
                    shutil.rmtree(folder) if staging else (folder / LOCK).unlink()
            if descriptor is not None:
                os.close(descriptor)


def _sweep(folder: Path, trust_catalog: bool = True) -> None:
    """Delete the files of ours that the catalog does not name. If it is in doubt, segments stay."""
    with contextlib.suppress(ObikmerError, OSError):
        for path in folder.iterdir():
            if SCRATCH.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)
            elif path.name in _NEW_CATALOG_FILES:
                path.unlink()
        if not trust_catalog:
            return
        with contextlib.closing(catalog.begin_reading(folder / catalog.FILE)) as db, catalog.trusted(folder):
            named = {file for (file,) in db.execute("SELECT file FROM segments")}
        for path in (folder / segments.FOLDER).iterdir():
            if segments.NAME.fullmatch(path.name) and path.name not in named:
                path.unlink()


class Transaction:
    """Held by the one writer. New segments go into `segment_folder`, under names that begin with `prefix`."""

    def __init__(self, folder: Path, is_new: bool, n_operations: int = 0) -> None:
        self.folder, self._is_new, self._started_at = folder.absolute(), is_new, _now()
        self.segment_folder = self.folder / segments.FOLDER
        with writing(folder):
            self.segment_folder.mkdir(exist_ok=True)
            used = [
                int(match[1])
                for name in os.listdir(self.segment_folder)
                if (match := segments.NAME.fullmatch(name))
            ]
        self.prefix = f"{max([n_operations, *used]) + 1:06d}"

    def operation(
        self, command: str, arguments: Mapping[str, Any], inputs: Sequence[PathLike] = ()
    ) -> Operation:
        """The history's row for this change."""
        given = {name: value for name, value in arguments.items() if value is not None and name != "progress"}
        paths = [os.fspath(path) for path in inputs]
        return Operation(
            command, json.dumps(given, default=str), json.dumps(paths), __version__, self._started_at, _now()
        )

    def commit(self, change: Change) -> None:
        path = self.folder / catalog.FILE
        with writing(path), catalog.translated(path):
            segments.sync_folder(self.segment_folder)
            target = self.folder / _NEW_CATALOG if self._is_new else path
            flags = apsw.SQLITE_OPEN_READWRITE | (apsw.SQLITE_OPEN_CREATE if self._is_new else 0)
            with contextlib.closing(catalog.connect(target, flags)) as db:
                commit.apply(db, self.folder, change)
            if self._is_new:
                # SQLite would apply the journal of a catalog that was beyond repair to the new one.
                (self.folder / f"{catalog.FILE}-journal").unlink(missing_ok=True)
                target.replace(path)
                segments.sync_folder(self.folder)


@contextlib.contextmanager
def changing(index: PathLike) -> Iterator[tuple[Transaction, Snapshot]]:
    """A transaction on an existing index, and the index as it is now."""
    folder = Path(index)
    path = catalog.find(folder)
    with _locked(folder, index):
        snapshot = Snapshot(folder)  # before any sweep, which a damaged catalog must not steer
        with catalog.translated(path), contextlib.closing(catalog.connect(path)) as db:
            db.set_busy_timeout(1000)
            db.execute("BEGIN IMMEDIATE; ROLLBACK")  # fail now rather than after the work
        _sweep(folder)
        try:
            yield Transaction(folder, False, len(snapshot.history())), snapshot
        finally:
            _sweep(folder)


def _is_index(folder: Path) -> bool:
    """Whether this is an index of ours, of any version, whole or damaged."""
    with contextlib.suppress(OSError):
        if any(segments.NAME.fullmatch(name) for name in os.listdir(folder / segments.FOLDER)):
            return True
    with contextlib.suppress(apsw.Error), contextlib.closing(catalog.connect(folder / catalog.FILE)) as db:
        return bool(db.pragma("application_id") == catalog.APPLICATION_ID)
    return False


def _is_vacant(folder: Path) -> bool:
    """An empty folder, or one with only what a writer that began in an empty folder has made so far."""
    if not folder.is_dir():
        return False
    names = {name for name in os.listdir(folder) if not SCRATCH.fullmatch(name)}
    return not names or (LOCK in names and names <= {LOCK, segments.FOLDER, *_NEW_CATALOG_FILES})


def _inode(folder: Path) -> int | None:
    path = folder / catalog.FILE
    return path.stat().st_ino if path.exists() else None


def _opens(folder: Path) -> bool:
    try:
        Snapshot(folder)
    except ObikmerError:
        return False
    return True


@contextlib.contextmanager
def _replacing(folder: Path, index: PathLike) -> Iterator[Transaction]:
    """Build beside the old segments, then swap the catalog. Files that are not the index's stay."""
    with _locked(folder, index):
        _sweep(folder, trust_catalog=_opens(folder))
        transaction, catalog_before = None, _inode(folder)
        try:
            transaction = Transaction(folder, True)
            yield transaction
        finally:
            whole = _opens(folder)
            _sweep(folder, trust_catalog=whole)
            if not whole and catalog_before == _inode(folder):  # take back only what was written just now
                made = transaction.segment_folder.glob(f"{transaction.prefix}-*.seg") if transaction else ()
                for path in made:
                    path.unlink()
                with contextlib.suppress(OSError):
                    (folder / segments.FOLDER).rmdir()


@contextlib.contextmanager
def creating(index: PathLike, force: bool) -> Iterator[Transaction]:
    """A transaction that makes a new index, or with `force` replaces one."""
    folder = Path(os.path.realpath(index))
    with writing(index):
        if folder.exists() and not _is_vacant(folder):
            if not _is_index(folder):
                raise IndexExistsError(
                    f"{index}: exists and is not an index, so it is never replaced; choose another path"
                )
            if not force:
                raise IndexExistsError(
                    f"{index}: the index exists; replace it with --force, or see `obikmer add`"
                )
        folder.parent.mkdir(parents=True, exist_ok=True)
    if folder.exists():  # and must stay, as it may be a mount point or someone's working folder
        with _replacing(folder, index) as transaction:
            if not force and _inode(folder):
                raise IndexExistsError(f"{index}: another writer has just made it; choose another path")
            yield transaction
        return
    staging = folder.with_name(f".obikmer-{xxhash.xxh3_64_hexdigest(os.fsencode(folder.name))}.partial")
    with _locked(staging, index, staging=True):
        with writing(index):
            for left in staging.iterdir():
                if left.name != LOCK:
                    shutil.rmtree(left) if left.is_dir() else left.unlink()
        yield Transaction(staging, True)
        _sweep(staging)
        with writing(index):
            staging.rename(folder)
            (folder / LOCK).unlink()
            segments.sync_folder(folder.parent)
