"""Do long, compiled work in pieces, which bounds its memory and lets it show its progress."""

import contextlib
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jbgp._base.progress import progress_bar
from jbgp._base.pytree import read_only

T = TypeVar("T")

_AT_ONCE = 2
"""A program leaves its device idle in its serial parts and while it is fed. A second one fills those gaps."""
_THREAD_SETTINGS = [member for member in vars(jax).values() if isinstance(member, type(jax.default_device))]
"""The settings that a `with` block changes for its own thread alone, such as the device and the transfer guards."""


def _overlapped(piece: Callable[[int], T], starts: Sequence[int]) -> Generator[T, None, None]:
    """Give each piece in order. The first runs alone, so that its program is compiled only once.

    The others run in threads, because JAX runs the programs of one thread strictly in turn.
    """
    yield piece(starts[0])
    settings = {setting: setting.value for setting in _THREAD_SETTINGS}

    def with_callers_settings(start: int) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            return piece(start)

    pool = ThreadPoolExecutor(_AT_ONCE)
    try:
        yield from pool.map(with_callers_settings, starts[1:])
    finally:
        pool.shutdown(cancel_futures=True)


def in_pieces(piece: Callable[[int], T], total: int, size: int, description: str, overlap: bool = True) -> T:
    """Gather `total` rows on the host, where `piece(start)` gives `size` of them along the first axis of each leaf.

    Whatever the last piece has beyond the total is dropped. Pieces that span devices must keep their order, and so
    cannot `overlap`.
    """
    starts = range(0, total, size)
    result: Any = None
    pieces = _overlapped(piece, starts) if overlap else (piece(start) for start in starts)
    with progress_bar(None, description, total) as bar, contextlib.closing(pieces):
        for start, part in zip(starts, pieces, strict=True):
            if result is None:
                result = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), part)
            for whole, rows in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[start : start + size] = rows[: total - start]
            bar.update(min(size, total - start))
    return read_only(result)
