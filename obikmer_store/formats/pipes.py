"""Reads several named pipes that one process may be feeding.

Such a writer blocks on one pipe while we wait on another: it may open all before it writes, alternate
between them, or fill them in turn. So a thread opens each pipe and takes a little at a time. Once a
reader has starved, the other pipes are emptied into temporary files whenever it waits.
"""

import io
import os
import stat
import tempfile
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field

_STARVED_SECONDS = 1.0
_READ_BYTES = 1 << 20


@dataclass
class _Group:
    changed: threading.Condition = field(default_factory=threading.Condition)
    n_starving: int = 0
    entangled: bool = False


class NamedPipe:
    def __init__(self, path: str, group: _Group) -> None:
        self._group = group
        self._backlog = tempfile.SpooledTemporaryFile(4 * _READ_BYTES)  # noqa: SIM115
        self._n_taken = self._n_held = 0
        self._ended = False
        self._error: OSError | None = None
        threading.Thread(target=self._pump, args=[path], daemon=True).start()

    def _pump(self, path: str) -> None:
        group = self._group
        try:
            with io.FileIO(path) as pipe:
                while data := pipe.read(_READ_BYTES):
                    with group.changed:
                        group.changed.wait_for(lambda: self._ended or not self._n_held or group.n_starving)
                        if self._ended:
                            return
                        self._backlog.seek(self._n_taken + self._n_held)
                        self._n_held += self._backlog.write(data)
                        group.changed.notify_all()
        except OSError as error:
            self._error = error
        with group.changed:
            self._ended = True
            group.changed.notify_all()

    def read(self, size: int) -> bytes:
        group = self._group
        with group.changed:
            if not group.changed.wait_for(self._is_ready, 0.001 if group.entangled else _STARVED_SECONDS):
                group.entangled, group.n_starving = True, group.n_starving + 1
                group.changed.notify_all()
                group.changed.wait_for(self._is_ready)
                group.n_starving -= 1
            if self._error:
                raise self._error
            self._backlog.seek(self._n_taken)
            data = self._backlog.read(min(size, self._n_held))
            self._n_held -= len(data)
            self._n_taken = self._n_taken + len(data) if self._n_held else 0
            group.changed.notify_all()
            return data

    def _is_ready(self) -> bool:
        return self._n_held > 0 or self._ended

    def close(self) -> None:
        with self._group.changed:
            self._ended = True
            self._backlog.close()
            self._group.changed.notify_all()


def open_named_pipes(paths: Iterable[str]) -> dict[str, NamedPipe]:
    """Those of the paths that need this: named pipes, if several. Each `<(...)` has its own writer."""
    named = [
        path
        for path in paths
        if not path.startswith(("/dev/", "/proc/"))
        and os.path.exists(path)
        and stat.S_ISFIFO(os.stat(path).st_mode)
    ]
    group = _Group()
    return {path: NamedPipe(path, group) for path in named} if len(named) > 1 else {}
