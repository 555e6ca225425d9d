"""The inverse of a positive-definite matrix, built mostly from matrix products."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Array, Scalar
from jbgp._kernels.process import inverse_root

_SMALLEST_SPLIT = 63
_DEEPEST_SPLIT = 3


def _invert_directly(matrix: Float[Array, "n n"], diagonal: Float[Array, " n"]) -> tuple[Float[Array, "n n"], Scalar]:
    """For V = L L′, the Cholesky factor of [[V, I], [I, large]] has L⁻ᵀ below its diagonal.

    A small triangular solve would wake OpenBLAS's threads, which then compete with XLA's for the cores
    and cost ten times the arithmetic. A small Cholesky factorisation stays on one thread.
    """
    size, identity = len(diagonal), jnp.eye(len(diagonal))
    if size > _SMALLEST_SPLIT:
        root = inverse_root(matrix + jnp.diag(diagonal))
    else:
        bordered = jnp.block([[jnp.diag(diagonal) + matrix, identity], [identity, jnp.diag(1e3 / diagonal)]])
        root = lax.linalg.cholesky(bordered.T, symmetrize_input=False).T[:size, size:].T
    return root @ root.T, -2 * jnp.sum(jnp.log(jnp.diagonal(root)))


def invert(
    matrix: Float[Array, "n n"], diagonal: Float[Array, " n"], depth: int = _DEEPEST_SPLIT
) -> tuple[Float[Array, "n n"], Scalar]:
    """The inverse and the log-determinant of matrix + diag(diagonal).

    Halving by Schur complements takes 4n³/3 operations, nearly all at matrix-product speed; a Cholesky
    factor, a triangular solve and a product take 10n³/3. The depth is capped to bound compile time.
    Like Cholesky's method it is unaffected by diagonal scaling, so huge diagonal entries are harmless.
    """
    size = len(diagonal)
    if size <= _SMALLEST_SPLIT or depth == 0:
        return _invert_directly(matrix, diagonal)
    half = size // 2
    corner = matrix[:half, half:]
    first, first_log = invert(matrix[:half, :half], diagonal[:half], depth - 1)
    gain = first @ corner
    second, second_log = invert(matrix[half:, half:] - matrix[half:, :half] @ gain, diagonal[half:], depth - 1)
    cross = -gain @ second
    return jnp.block([[first - cross @ gain.T, cross], [cross.T, second]]), first_log + second_log
