"""The inverse of a positive-definite matrix, built mostly from matrix products."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.precision import numerics
from jbgp._base.types import Array, Scalar
from jbgp._solvers.factors import Square, inverse_root

_DEEPEST_SPLIT = 3
_LARGEST_UNSPLIT_INVERSE = 63
_LARGEST_UNSPLIT_ROOT = 768


def _by_halves(matrix: Square, diagonal: Float[Array, " n"], depth: int) -> tuple[Square, Scalar]:
    """Invert the leading half and then its Schur complement, each in the same way, down to this `depth`."""
    if len(diagonal) <= _LARGEST_UNSPLIT_INVERSE or depth == 0:
        root = inverse_root(matrix + jnp.diag(diagonal))
        return root @ root.T, -2 * jnp.sum(jnp.log(jnp.diagonal(root)))
    half = len(diagonal) // 2
    first, first_log = _by_halves(matrix[:half, :half], diagonal[:half], depth - 1)
    gain = first @ matrix[:half, half:]
    second, second_log = _by_halves(matrix[half:, half:] - matrix[half:, :half] @ gain, diagonal[half:], depth - 1)
    cross = -gain @ second
    return jnp.block([[first - cross @ gain.T, cross], [cross.T, second]]), first_log + second_log


@jax.custom_jvp
def invert(matrix: Square, diagonal: Float[Array, " n"]) -> tuple[Square, Scalar]:
    """Give the inverse and the log-determinant of matrix + diag(diagonal).

    Halving by Schur complements takes 4n³/3 operations, nearly all at matrix-product speed; a Cholesky
    factor, a triangular solve and a product take 10n³/3. The depth is capped to bound compile time.
    Like Cholesky's method it is unaffected by diagonal scaling, so huge diagonal entries are harmless.
    """
    return _by_halves(matrix, diagonal, _DEEPEST_SPLIT)


@invert.defjvp
@numerics()
def _change_of_inverse(
    given: tuple[Square, Float[Array, " n"]], changes: tuple[Square, Float[Array, " n"]]
) -> tuple[tuple[Square, Scalar], tuple[Square, Scalar]]:
    """Both derivatives are products with the inverse, so nothing is factored again."""
    inverse, log_determinant = invert(*given)
    relative = inverse @ changes[0] + inverse * changes[1]
    return (inverse, log_determinant), (-relative @ inverse, jnp.trace(relative))


def inverse_root_by_halves(matrix: Square) -> Square:
    """Give the `inverse_root` of a large matrix. A fit gives LAPACK one thread, while products use every core."""
    if len(matrix) <= _LARGEST_UNSPLIT_ROOT:
        return inverse_root(matrix)
    half = len(matrix) // 2
    first = inverse_root_by_halves(matrix[:half, :half])
    below = matrix[half:, :half] @ first
    second = inverse_root_by_halves(matrix[half:, half:] - below @ below.T)
    return jnp.block([[first, -first @ (below.T @ second)], [jnp.zeros_like(below), second]])
