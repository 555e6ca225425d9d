"""Run a compiled function over many rows, in bounded memory and with few compilations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jbgp._base.devices import upload
from jbgp._base.precision import float64, is_traced, run
from jbgp._base.progress import progress_bar
from jbgp._base.pytree import read_only

T = TypeVar("T")
_NUMBERS_AT_ONCE = 2**22
_USUAL_CHUNK = 64  # So many rows take little longer than one, and far longer than the call itself.
_MANY_ROWS = 4096


def _chunk_size(total: int, numbers_per_row: int) -> int:
    """Choose between two sizes of chunk, which depend on the model alone. Only very many rows get the larger."""
    affordable = 2 ** (max(1, _NUMBERS_AT_ONCE // numbers_per_row).bit_length() - 1)
    return affordable if total > _MANY_ROWS else min(affordable, _USUAL_CHUNK)


def map_rows(function: Callable[..., T], common: Any, rows: Any, numbers_per_row: int, **settings: Any) -> T:
    """Call `function(common, rows)` a chunk at a time, where `rows` and the result have one leading axis.

    The last chunk is padded, so that other numbers of rows reuse the compiled code. Between chunks the work shows its
    progress and can be interrupted. Under the user's own transformation there is one call, of the user's own size.
    """
    if is_traced(common, rows):
        return run(function, common, rows, rows=rows, **settings)
    total = len(jax.tree.leaves(rows)[0])
    size = _chunk_size(total, numbers_per_row)
    with float64():
        common = upload(common)
    result = None
    with progress_bar(None, "Predicting", total) as bar:
        for start in range(0, total, size):
            index = np.minimum(np.arange(start, start + size), total - 1)
            chunk = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], rows)
            part = run(function, common, chunk, **settings)
            if result is None:
                result = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), part)
            for whole, piece in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[start : start + size] = piece[: total - start]
            bar.update(min(size, total - start))
    return read_only(result)  # type: ignore[return-value]
