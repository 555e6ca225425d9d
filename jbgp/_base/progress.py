"""Progress bars. They are driven from Python loops, so that compiled code has no callback and can be cached."""

import sys
from typing import Any

from tqdm import tqdm

_PATIENCE_SECONDS = 2.0


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> Any:
    """Make a bar on standard error. With `progress=None`, only long work in a terminal or a notebook shows one."""
    if progress not in (None, True, False):
        raise ValueError(f"progress={progress!r} is not an option. Choose None, True or False.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0.0 if progress else _PATIENCE_SECONDS,
        leave=False,
    )
