"""Progress on standard error. A thread speaks for a stage that is too busy to, so that none is silent for long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

#: The longest silence, and the time between lines where standard error is a file.
SILENCE = 5.0


class _Bar(tqdm):
    #: The open bars, outermost first, and when any of them was last shown.
    open: list["_Bar"] = []
    shown = 0.0
    is_hidden = False

    def display(self, *arguments: Any, **options: Any) -> Any:
        _Bar.shown = time.monotonic()
        return super().display(*arguments, **options)


@contextmanager
def progress(label: str | None, total: int | None = None, shown: bool = True) -> Iterator[tqdm]:
    """A bar with the time left, or without a ``total`` the time so far. It appears once the stage has proved long."""
    options: dict[str, Any] = {} if shown and label and not _Bar.is_hidden else {"disable": True}
    if total is None:
        options["bar_format"] = "{desc}: {elapsed}{postfix}"
    interval = 0.5 if sys.stderr.isatty() else SILENCE
    bar = _Bar(total=total, desc=label, delay=2.0, mininterval=interval, smoothing=0.0, ncols=80, position=0, **options)
    if bar.disable:
        yield bar
        return
    finished = threading.Event()
    if not _Bar.open:
        _Bar.shown = time.monotonic()
        threading.Thread(target=_keep_talking, args=(finished,), daemon=True).start()
    _Bar.open.append(bar)
    try:
        yield bar
    finally:
        finished.set()
        with _Bar.get_lock():
            _Bar.open.pop()
            bar.close()


@contextmanager
def hidden() -> Iterator[None]:
    """Show no progress for the stages inside, which are parts of one item of an outer stage."""
    before, _Bar.is_hidden = _Bar.is_hidden, True
    try:
        yield
    finally:
        _Bar.is_hidden = before


def remark(text: str) -> None:
    """Say what the innermost stage is doing, the next time that it speaks."""
    if _Bar.open:
        _Bar.open[-1].set_postfix_str(text, refresh=False)


def _keep_talking(finished: threading.Event) -> None:
    while not finished.wait(SILENCE / 10):
        with _Bar.get_lock():
            if _Bar.open and time.monotonic() - _Bar.shown > SILENCE:
                _Bar.open[-1].delay = 0.0
                _Bar.open[-1].refresh()
