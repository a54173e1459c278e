"""Messages and progress bars, on standard error."""

import logging
import re
import sys
import time
from collections.abc import Callable
from typing import Any

_SECONDS_BEFORE_BARS = 0.3
log = logging.getLogger("obikmer_store")


class _Bars:
    """A bar for each stage. They appear only if the work lasts, and vanish when it ends."""

    def __init__(self) -> None:
        self.display: Any = None
        self._tasks: dict[str, Any] = {}
        self._started = time.monotonic()

    def update(self, stage: str, done: int, total: int | None) -> None:
        if self.display is None:
            if time.monotonic() - self._started < _SECONDS_BEFORE_BARS:
                return
            from rich import console, progress

            columns = (*progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn())
            self.display = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self.display.start()
        if stage not in self._tasks:
            self._tasks[stage] = self.display.add_task(stage, total=total)
        self.display.update(self._tasks[stage], completed=done, total=total)

    def close(self) -> None:
        if self.display:
            self.display.stop()
        self.display, self._tasks = None, {}


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        finish()
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


_bars, _messages = _Bars(), _Messages()


def printable(text: str) -> str:
    """Users' text cannot steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def start(quiet: bool) -> None:
    log.addHandler(_messages)
    log.setLevel(logging.ERROR if quiet else logging.INFO)


def silence(quiet: bool) -> bool:
    if quiet:
        start(quiet)
    return quiet


def progress_callback(data_on_stdout: bool) -> Callable[[str, int, int | None], None] | None:
    """Bars need a terminal, and one that the data is not scrolling through."""
    shown = (
        sys.stderr.isatty()
        and log.isEnabledFor(logging.INFO)
        and not (data_on_stdout and sys.stdout.isatty())
    )
    return _bars.update if shown else None


def finish() -> None:
    _bars.close()
