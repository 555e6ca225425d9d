"""A Gaussian process on scaled inputs, and finite sets of features for it."""

import jax
import jax.numpy as jnp
from jax import lax

from jbgp._base.pytree import Array, pytree, static
from jbgp._kernels.correlation import Kernel
from jbgp._kernels.orthogonal import mean_features, quadrature_size


@pytree
class Process:
    """`orthogonal_to` is None, or the kind of mean that is projected out: "constant" or "linear"."""

    variance: Array
    theta: Array
    kernel: Kernel = static()
    orthogonal_to: str | None = static()

    @property
    def scratch(self) -> int:
        """How many numbers evaluating it holds for each input, beyond the covariances."""
        return quadrature_size(self.kernel, len(self.theta)) if self.orthogonal_to else 0

    def _removed(self, inputs: Array) -> Array:
        return mean_features(self.kernel, inputs, self.theta, self.orthogonal_to == "linear")

    def covariance(self, left: Array, right: Array) -> Array:
        correlation = self.kernel._correlation(left, right, self.theta)
        if self.orthogonal_to is not None:
            removed = self._removed(left)
            correlation -= removed @ (removed if right is left else self._removed(right)).T
        return self.variance * correlation

    def diagonal(self, inputs: Array) -> Array:
        if self.orthogonal_to is None:
            return jnp.full(len(inputs), self.variance)
        return self.variance * (1 - squared_norm(self._removed(inputs)))


@pytree
class Turned:
    """A matrix in the form that float32 can use. See `_fitting/single_precision.py`.

    It acts along orthogonal `axes`, on δ: the covariances with the anchors, less those of the box's centre if
    `centred`. `at_centre` is its product with what was taken off, and `left` the variance that this leaves.
    """

    axes: Array
    matrix: Array
    centred: Array
    at_centre: Array
    left: Array

    def split(self, basis: "Basis", inputs: Array) -> tuple[Array, Array]:
        """δ (n, r), and the prior variance (n,) that `left` does not already hold."""
        process, anchors = basis.process, basis.anchors
        whole = process.covariance(inputs, anchors), process.diagonal(inputs)
        if process.orthogonal_to is not None:
            return whole
        here, centre = (process.kernel._less_one(x, anchors, process.theta) for x in (inputs, 0 * anchors[:1]))
        return jnp.where(self.centred, process.variance * (here - centre), whole[0]), whole[1] * ~self.centred


@pytree
class Basis:
    """Features k(x, anchors) @ projection. With no projection they are the covariances themselves."""

    process: Process
    anchors: Array
    projection: Array | None
    turned: Turned | None = None  # of the projection

    def features(self, inputs: Array) -> Array:
        if (turned := self.turned) is not None and inputs.dtype == jnp.float32:
            return (turned.at_centre + turned.split(self, inputs)[0] @ turned.matrix) @ turned.axes.T
        covariance = self.process.covariance(inputs, self.anchors)
        return covariance if self.projection is None else covariance @ self.projection

    def leftover(self, inputs: Array, features: Array) -> Array:
        """The variance that whitened features leave out."""
        if (turned := self.turned) is not None and inputs.dtype == jnp.float32:
            change, prior = turned.split(self, inputs)
            change = change @ turned.matrix
            return jnp.maximum(prior + turned.left - 2 * change @ turned.at_centre - squared_norm(change), 0.0)
        return jnp.maximum(self.process.diagonal(inputs) - squared_norm(features), 0.0)

    def leftover_covariance(self, inputs: Array) -> Array:
        features = self.features(inputs)
        return self.process.covariance(inputs, inputs) - features @ features.T


def squared_norm(rows: Array) -> Array:
    return jnp.einsum("...i,...i->...", rows, rows)


def inverse_root(matrix: Array) -> Array:
    """The upper-triangular U with U U′ = matrix⁻¹."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=False, lower=True).T


def jitter(process: Process, size: int, level: float = 1e-9) -> Array:
    """What to add to the diagonal of a bare covariance matrix so that it has a Cholesky factor."""
    return process.variance * max(level, 8 * size * float(jnp.finfo(process.theta.dtype).eps))


@jax.jit
def anchor_covariance(basis: Basis, inputs: Array) -> Array:
    return basis.process.covariance(inputs, basis.anchors)
