"""Progress bars. They are driven from Python loops, so that compiled code has no callback and can be cached."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_PATIENCE_SECONDS = 2.0
_TICK_SECONDS = 0.5
_IS_INSIDE_A_BAR = contextvars.ContextVar("is inside a bar", default=False)


class _Bar(tqdm):
    """A bar that leaves the process as it was.

    tqdm's own lock is shared between processes, and making it fixes how `multiprocessing` starts them for good. Its
    monitor is a thread that would outlive the bar.
    """

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


@contextlib.contextmanager
def progress_bar(progress: bool | None, description: str, total: int | None = None) -> Iterator[Any]:
    """Open a bar on standard error.

    With `progress=None`, only long work in a terminal or a notebook shows one, and only if it is no part of other work
    that has a bar. tqdm's own variable `TQDM_DISABLE` then hides it too.
    """
    if progress not in (None, True, False):
        raise ValueError(f"progress={progress!r} is not an option. Choose None, True or False.")
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if progress is None and is_watched and not _IS_INSIDE_A_BAR.get():
        options: dict[str, Any] = {"delay": _PATIENCE_SECONDS}
    else:
        options = {"disable": not progress}
    token = _IS_INSIDE_A_BAR.set(True)
    try:
        with _Bar(desc=description, total=total, leave=False, **options) as bar:
            yield bar
    finally:
        _IS_INSIDE_A_BAR.reset(token)


@contextlib.contextmanager
def running_clock(description: str) -> Iterator[None]:
    """Show the time that has passed, where a bar would show. It serves one long program, whose steps nobody sees."""
    with progress_bar(None, description) as bar:
        if bar.disable:
            yield
            return
        bar.bar_format = "{desc}: {elapsed}"
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(_TICK_SECONDS):
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()
