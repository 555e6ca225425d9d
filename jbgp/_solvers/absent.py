"""The solver of a model with no Z_t and no nugget: K = 0, so there is nothing to factor."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, SiteColumns
from jbgp._kernels.process import Basis
from jbgp._solvers.placement import Placement


@pytree
class Absent:
    """A `Covariance` of 0. It has one feature, which is 0, so that the shapes of later arrays stay valid."""

    features: Float[Array, "n 1"]

    def multiply(self, vectors: SiteColumns) -> SiteColumns:
        return jnp.zeros_like(vectors)

    def factor(self, weights: Float[Array, "T n"], placement: Placement) -> "AbsentBlocks":
        return AbsentBlocks(self, weights, jnp.zeros_like(weights[:, 0]))

    def project(self, vectors: SiteColumns) -> Float[Array, "T 1 k"]:
        return jnp.zeros_like(vectors[:, :1])

    def root(self, basis: Basis) -> tuple[Float[Array, "n 1"], None, Basis]:
        return self.features, None, basis


@pytree
class AbsentBlocks:
    """The `Blocks` of that covariance, where Q_t is just the weights."""

    covariance: Absent
    weights: Float[Array, "T n"]
    log_determinant: Float[Array, " T"]

    def solve(self, vectors: SiteColumns) -> SiteColumns:
        return self.weights[..., None] * vectors

    def derivative(self, vectors: SiteColumns) -> tuple[Absent, Float[Array, "T n"]]:
        return self.covariance, self.weights

    def reduction(self) -> Float[Array, "T 1 1"]:
        return jnp.zeros_like(self.weights[:, :1, None])
