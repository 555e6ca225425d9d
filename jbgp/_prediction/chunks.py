"""Run a compiled function over many rows, in bounded memory and with few compilations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jbgp._base.devices import upload
from jbgp._base.precision import float64, is_traced, run
from jbgp._base.pytree import read_only

T = TypeVar("T")
_NUMBERS_AT_ONCE = 2**22


def map_rows(function: Callable[..., T], common: Any, rows: Any, numbers_per_row: int, **settings: Any) -> T:
    """Call `function(common, rows)` a chunk at a time, where `rows` and the result have one leading axis.

    Chunks are padded to a power of two, so that other numbers of rows reuse the compiled code. Under the user's own
    transformation there is one call, and the user chooses its size.
    """
    if is_traced(common, rows):
        return run(function, common, rows, rows=rows, **settings)
    total = len(jax.tree.leaves(rows)[0])
    affordable = max(1, _NUMBERS_AT_ONCE // numbers_per_row)
    size = 2 ** min(affordable.bit_length() - 1, (total - 1).bit_length())
    with float64():
        common = upload(common)
    result = None
    for start in range(0, total, size):
        index = np.minimum(np.arange(start, start + size), total - 1)
        chunk = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], rows)
        part = run(function, common, chunk, **settings)
        if result is None:
            result = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), part)
        for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
            whole[start : start + size] = piece[: total - start]
    return read_only(result)  # type: ignore[return-value]
