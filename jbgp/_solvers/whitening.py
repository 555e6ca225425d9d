"""Features whose inner product is a covariance, in either precision."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Array
from jbgp._kernels.process import Basis, Process, inverse_root, jitter
from jbgp._solvers.pivots import pivoted_cholesky

_LEAST_PIVOT = 32  # in rounding errors of the largest variance


def pivoted_inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """U with U U′ the inverse of `matrix` on those rows that rounding error can tell from the others.

    The other columns are zero. In float32, enough jitter to factor every row would change the model.
    """
    frozen, size = lax.stop_gradient(matrix), len(matrix)
    floor = _LEAST_PIVOT * jnp.finfo(matrix.dtype).eps * jnp.diagonal(frozen).max()
    factor, pivots, _ = pivoted_cholesky(lambda pivot: frozen[pivot], jnp.diagonal(frozen), size, floor)
    kept = jnp.any(factor != 0, axis=1)
    root = inverse_root(jnp.where(kept & kept[:, None], matrix[pivots][:, pivots], jnp.eye(size)))
    return (root * kept)[jnp.argsort(pivots)]


def whitened_basis(process: Process, anchors: Float[Array, "r d"]) -> Basis:
    """Features whose inner product is the Nyström approximation of the covariance."""
    matrix = process.covariance(anchors, anchors)
    if matrix.dtype == jnp.float32:
        return Basis(process, anchors, pivoted_inverse_root(matrix))
    return Basis(process, anchors, inverse_root(matrix + jitter(process, len(anchors)) * jnp.eye(len(anchors))))
