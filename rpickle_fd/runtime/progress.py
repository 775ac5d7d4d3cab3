"""Progress of the stages of a run: records of the logger ``rpickle_fd``, or else bars on standard error.

Bars are drawn only in a program that has not configured logging. A thread refreshes them while a stage is busy.
"""

import io
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

#: The longest time without output, in seconds, and the time between lines where standard error is a file.
REFRESH_SECONDS = 5.0

logger = logging.getLogger("rpickle_fd")


class _LogStream(io.TextIOBase):
    """A stream that turns the lines of progress bars into log records, at most one in half of ``REFRESH_SECONDS``."""

    written = -REFRESH_SECONDS

    def write(self, text: str) -> int:
        if text.strip() and time.monotonic() - _LogStream.written > REFRESH_SECONDS / 2:
            _LogStream.written = time.monotonic()
            logger.info("%s", text.strip())
        return len(text)


class _Bar(tqdm):
    """A progress bar. The class attributes hold the state that nested bars share."""

    #: The open bars, outermost first, and when any of them was last shown.
    open: list["_Bar"] = []
    shown = 0.0
    is_hidden = False

    def display(self, *arguments: Any, **options: Any) -> Any:
        _Bar.shown = time.monotonic()
        return super().display(*arguments, **options)


@contextmanager
def progress(label: str | None, total: int | None = None, shown: bool = True) -> Iterator[tqdm]:
    """Yield a bar that shows the time left, or without a ``total`` the time elapsed. It appears after two seconds."""
    options: dict[str, Any] = _destination_options() if shown and label and not _Bar.is_hidden else {"disable": True}
    if total is None:
        options["bar_format"] = "{desc}: {elapsed}{postfix}"
    bar = _Bar(total=total, desc=label, delay=2.0, smoothing=0.0, position=0, **options)
    if bar.disable:
        yield bar
        return
    finished = threading.Event()
    if not _Bar.open:
        _Bar.shown = time.monotonic()
        threading.Thread(target=_refresh_until, args=(finished,), daemon=True).start()
    _Bar.open.append(bar)
    try:
        yield bar
    finally:
        finished.set()
        with _Bar.get_lock():
            _Bar.open.pop()
            bar.close()


def _destination_options() -> dict[str, Any]:
    """Return tqdm's options that send a bar to the program's logging if it has any, and else to standard error."""
    if logger.hasHandlers():
        line = "{desc}: {n_fmt} of {total_fmt} after {elapsed}, about {remaining} left{postfix}"
        is_off = not logger.isEnabledFor(logging.INFO)
        return {
            "file": _LogStream(),
            "disable": is_off,
            "bar_format": line,
            "mininterval": REFRESH_SECONDS,
            "ncols": None,
        }
    if logger.level > logging.INFO:
        return {"disable": True}
    return {"mininterval": 0.5 if sys.stderr.isatty() else REFRESH_SECONDS, "ncols": 80}


@contextmanager
def hide_progress() -> Iterator[None]:
    """Suppress progress output inside the context, for stages that are parts of one item of an outer stage."""
    before, _Bar.is_hidden = _Bar.is_hidden, True
    try:
        yield
    finally:
        _Bar.is_hidden = before


def log(message: str) -> None:
    """Log a finished step, unless progress output is suppressed."""
    if not _Bar.is_hidden:
        logger.info("%s", message)


def set_status(text: str) -> None:
    """Set the status text that the innermost bar shows at its next refresh."""
    if _Bar.open:
        _Bar.open[-1].set_postfix_str(text, refresh=False)


def _refresh_until(finished: threading.Event) -> None:
    """Redraw the innermost bar after every ``REFRESH_SECONDS`` seconds without output, until ``finished`` is set."""
    while not finished.wait(REFRESH_SECONDS / 10):
        with _Bar.get_lock():
            if _Bar.open and time.monotonic() - _Bar.shown > REFRESH_SECONDS:
                _Bar.open[-1].delay = 0.0
                _Bar.open[-1].refresh()
