"""Features whose inner product is a covariance, in either precision."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Array, Scalar
from jbgp._kernels.process import Basis, Process, jitter
from jbgp._solvers.factors import inverse_root
from jbgp._solvers.pivots import pivoted_cholesky

_LEAST_PIVOT = 32  # in rounding errors of the entries; at 8, factorisations begin to fail


def pivoted_inverse_root(matrix: Float[Array, "n n"], size_of_entries: Scalar) -> Float[Array, "n n"]:
    """Give U such that U U′ inverts `matrix` on those rows that rounding error can tell from the others.

    The other columns are zero. In float32, enough jitter to factor every row would change the model.
    """
    frozen = lax.stop_gradient(matrix)
    size = len(matrix)
    floor = _LEAST_PIVOT * jnp.finfo(matrix.dtype).eps * lax.stop_gradient(size_of_entries)
    factor, pivots, _ = pivoted_cholesky(lambda pivot: frozen[pivot], jnp.diagonal(frozen), size, floor)
    kept = jnp.any(factor != 0, axis=1)
    root = inverse_root(jnp.where(kept & kept[:, None], matrix[pivots][:, pivots], jnp.eye(size)))
    return (root * kept)[jnp.argsort(pivots)]


def _float32_inverse_root(process: Process, anchors: Float[Array, "r d"]) -> Float[Array, "r r"]:
    """Give an inverse root of the anchors' covariance that keeps as many anchors as float32 can.

    With long ranges, it factors the covariance of a central anchor's value and the others' differences from it. The
    differences have small variances, so their rounding errors are small too.
    """
    matrix = process.covariance(anchors, anchors)
    if process.orthogonal_to is not None:
        return pivoted_inverse_root(matrix, jnp.diagonal(matrix).max())
    less_one = process.less_one(anchors, anchors)
    central = jax.nn.one_hot(jnp.argmax(less_one.min(axis=1)), len(anchors), dtype=matrix.dtype)
    others = 1 - central
    with_central = central @ less_one
    differences = less_one - jnp.outer(others, with_central) - jnp.outer(with_central, others)
    largest = -2 * with_central.min()
    matrix = jnp.where(largest < 1, process.variance * (differences + jnp.diag(central)), matrix)
    # The features are still products with whole covariances, whose rounding limits the gain.
    root = pivoted_inverse_root(matrix, process.variance * jnp.clip(largest, 1 / 4, 1))
    return root - (largest < 1).astype(root.dtype) * jnp.outer(central, others @ root)


def whitened_basis(process: Process, anchors: Float[Array, "r d"]) -> Basis:
    """Give the features whose inner product is the Nyström approximation of the covariance."""
    matrix = process.covariance(anchors, anchors)
    if matrix.dtype == jnp.float32:
        return Basis(process, anchors, _float32_inverse_root(process, anchors))
    return Basis(process, anchors, inverse_root(matrix + jitter(process, len(anchors)) * jnp.eye(len(anchors))))
