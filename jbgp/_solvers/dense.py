"""The exact solver: T inverses of size n. K itself is never factored, so duplicates need no jitter."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, SiteColumns
from jbgp._kernels.process import Basis, jitter
from jbgp._solvers.factors import roots
from jbgp._solvers.inverse import invert
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks
from jbgp._solvers.whitening import pivoted_inverse_root


@pytree
class Dense:
    """A `Covariance` that is held as a whole matrix."""

    matrix: Float[Array, "n n"]

    def multiply(self, vectors: SiteColumns) -> SiteColumns:
        return jnp.tensordot(self.matrix, vectors, (1, 1)).swapaxes(0, 1)

    def factor(self, weights: Float[Array, "T n"], placement: Placement) -> "DenseBlocks":
        inverse, log_determinant = placement.map(lambda w: invert(self.matrix, 1 / w), weights, self.matrix)
        return DenseBlocks(inverse, log_determinant + jnp.sum(jnp.log(weights), axis=1))

    def project(self, vectors: SiteColumns) -> SiteColumns:
        return vectors

    def root(self, basis: Basis) -> tuple[Float[Array, "n n"], None, Basis]:
        """In float32, enough jitter to factor every row would change the model, so the factorisation is pivoted."""
        if self.matrix.dtype == jnp.float32:
            projection = pivoted_inverse_root(self.matrix, jnp.diagonal(self.matrix).max())
            return self.matrix @ projection, None, Basis(basis.process, basis.anchors, projection)
        size = len(self.matrix)
        features, projection = roots(jnp.eye(size) * jitter(basis.process, size, 1e-11) + self.matrix)
        return features, None, Basis(basis.process, basis.anchors, projection)


@pytree
class DenseBlocks:
    """The `Blocks` of that covariance, with each Q_t held whole."""

    inverse: Float[Array, "T n n"]
    log_determinant: Float[Array, " T"]

    def solve(self, vectors: SiteColumns) -> SiteColumns:
        return self.inverse @ vectors

    def derivative(self, vectors: SiteColumns) -> tuple[Dense, Float[Array, "T n"]]:
        gradient = sum_blocks(self.inverse) - jnp.einsum("tik,tjk->ij", vectors, vectors)
        return Dense(gradient), jnp.diagonal(self.inverse, axis1=1, axis2=2)

    def reduction(self) -> Float[Array, "T n n"]:
        return self.inverse
