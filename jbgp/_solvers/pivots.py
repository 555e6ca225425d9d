"""Pivoted Cholesky factorisation, which reads only the columns it picks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count, Scalar, Sites
from jbgp._kernels.process import Process


def pivoted_cholesky(
    column: Callable[[Count], Float[Array, " n"]], diagonal: Float[Array, " n"], rank: int, floor: Scalar
) -> tuple[Float[Array, "{rank} n"], Int[Array, " {rank}"], Float[Array, " n"]]:
    """The factor, the pivots, and the diagonal left over. Pivots below `floor` add nothing."""

    def step(index: Count, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        factor, pivots, remaining, taken = state
        # Ties, which regular designs are full of, go to the first site and not to rounding error.
        open_variance = jnp.where(taken, -1.0, remaining)
        pivot = jnp.argmax(open_variance >= open_variance.max() * (1 - 1e-6))
        usable = remaining[pivot] > floor
        row = (column(pivot) - factor[:, pivot] @ factor) * lax.rsqrt(jnp.where(usable, remaining[pivot], 1))
        row = jnp.where(usable, row, 0.0)
        remaining = jnp.maximum(remaining - row**2, 0.0)
        return factor.at[index].set(row), pivots.at[index].set(pivot), remaining, taken.at[pivot].set(True)

    size = len(diagonal)
    start = (jnp.zeros((rank, size)), jnp.zeros(rank, int), jnp.maximum(diagonal, 0), jnp.zeros(size, bool))
    return lax.fori_loop(0, rank, step, varying_like(start, diagonal))[:3]


def choose_anchors(process: Process, sites: Sites, rank: int) -> Float[Array, "{rank} d"]:
    """The `rank` sites that, one by one, explain the most variance."""
    _, pivots, _ = pivoted_cholesky(
        lambda pivot: process.covariance(sites, sites[pivot][None])[:, 0],
        process.diagonal(sites),
        rank,
        1e-12 * process.variance,
    )
    return sites[pivots]
