"""The low-rank solver: K ≈ ΦΦ′ + diag D, with D restoring the exact diagonal. Memory is linear in n."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, SiteColumns
from jbgp._kernels.process import Basis
from jbgp._solvers.inverse import invert
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks, transposed


@pytree
class LowRank:
    """A `Covariance` that is held as its features Φ and its diagonal D."""

    features: Float[Array, "n r"]
    diagonal: Float[Array, " n"]

    def project(self, vectors: SiteColumns) -> Float[Array, "T r k"]:
        return jnp.einsum("tik,ir->tkr", vectors, self.features).mT

    def expand(self, coordinates: Float[Array, "T r k"]) -> SiteColumns:
        """Take coordinates from the features back to the sites. This is the transpose of `project`."""
        return jnp.einsum("trk,ir->tki", coordinates, self.features).mT

    def multiply(self, vectors: SiteColumns) -> SiteColumns:
        return self.expand(self.project(vectors)) + self.diagonal[:, None] * vectors

    def factor(self, weights: Float[Array, "T n"], placement: Placement) -> "LowRankBlocks":
        """D acts as more noise, which damps each weight to w / (1 + wD). That leaves one inverse of size r a block."""
        damped = weights / (1 + weights * self.diagonal)
        ones = jnp.ones(self.features.shape[1])
        rows = transposed(self.features)
        core, log_determinant = placement.map(
            lambda w: invert(rows @ (w[:, None] * self.features), ones), damped, self.features
        )
        log_determinant += jnp.sum(jnp.log1p(weights * self.diagonal), axis=1)
        return LowRankBlocks(self, damped, core, log_determinant, placement)

    def root(self, basis: Basis) -> tuple[Float[Array, "n r"], Float[Array, " n"], Basis]:
        return self.features, self.diagonal, basis


@pytree
class LowRankBlocks:
    """The `Blocks` of that covariance by Woodbury's identity, where core_t = (I + Φ′ damped_t Φ)⁻¹."""

    covariance: LowRank
    damped: Float[Array, "T n"]
    core: Float[Array, "T r r"]
    log_determinant: Float[Array, " T"]
    placement: Placement = static()

    def solve(self, vectors: SiteColumns) -> SiteColumns:
        weighted = self.damped[..., None] * vectors
        explained = self.covariance.expand(self.core @ self.covariance.project(weighted))
        return weighted - self.damped[..., None] * explained

    def derivative(self, vectors: SiteColumns) -> tuple[LowRank, Float[Array, "T n"]]:
        """The gradient is 2 Σ_t (Q_t − V_t V_t′) Φ in the features, and the diagonal of that sum in D."""
        features = self.covariance.features
        blocks = (self.damped, self.core)

        def block(
            parts: tuple[Float[Array, " n"], Float[Array, "r r"]],
        ) -> tuple[Float[Array, "n r"], Float[Array, " n"]]:
            """Give one block's Q_t Φ and diag Q_t."""
            damped, core = parts
            smoothed = features @ core
            return damped[:, None] * smoothed, damped - damped**2 * jnp.einsum("ir,ir->i", smoothed, features)

        solved, diagonal = self.placement.accumulate(block, jnp.zeros_like(features), blocks, features)
        outer = jnp.einsum("tik,trk->ir", vectors, self.covariance.project(vectors))
        squares = jnp.einsum("tik,tik->ti", vectors, vectors)
        return LowRank(2 * (solved - outer), sum_blocks(diagonal - squares)), diagonal

    def reduction(self) -> Float[Array, "T r r"]:
        return jnp.eye(self.core.shape[-1]) - self.core
