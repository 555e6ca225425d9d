"""Pivoted Cholesky factorisation, which reads only the columns it picks. It runs in NumPy, or under a trace."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.control import with_entry
from jbgp._base.meshes import varying_like
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count, Scalar


def pivoted_cholesky(
    column: Callable[[Count], Float[Array, " n"]], diagonal: Float[Array, " n"], rank: int, floor: Scalar
) -> tuple[Float[Array, "{rank} n"], Int[Array, " {rank}"], Float[Array, " n"]]:
    """Factor a matrix to this rank, always taking next the column with the most variance left.

    Args:
        column: Gives one column of the matrix.
        diagonal: The matrix's diagonal.
        rank: How many columns to take.
        floor: A pivot with no more variance than this adds a row of zeros.

    Returns:
        The factor, the pivots, and the diagonal that is left over.
    """
    xp = namespace(diagonal)
    size = len(diagonal)

    def step(index: Count, state: tuple[Any, ...]) -> tuple[Any, ...]:
        factor, pivots, remaining, taken = state
        # Ties, which regular designs are full of, go to the first site and not to rounding error.
        open_variance = xp.where(taken, -1.0, remaining)
        pivot = (open_variance >= open_variance.max() * (1 - 1e-6)).argmax()
        usable = remaining[pivot] > floor
        scale = usable / xp.sqrt(xp.where(usable, remaining[pivot], 1))
        earlier = factor[:index] if xp is np else factor  # A traced loop needs one shape, and the later rows are 0.
        row = (column(pivot) - earlier[:, pivot] @ earlier) * scale
        return (
            with_entry(factor, index, row),
            with_entry(pivots, index, pivot),
            xp.maximum(remaining - row**2, 0.0),
            with_entry(taken, pivot, True),
        )

    state = (xp.zeros((rank, size)), xp.zeros(rank, int), xp.maximum(diagonal, 0), xp.zeros(size, bool))
    if xp is not np:
        return lax.fori_loop(0, rank, step, varying_like(state, diagonal))[:3]
    for index in range(rank):
        state = step(index, state)
    return state[:3]
