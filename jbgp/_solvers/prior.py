"""The prior of the latent values at the training cells."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns, Scalar
from jbgp._solvers.design import sum_like
from jbgp._solvers.interface import Covariance
from jbgp._solvers.placement import Placement
from jbgp._solvers.products import Products
from jbgp._solvers.sums import sum_blocks


@pytree
class Prior:
    """Z_t ~ N(0, K) in every block, the effects are F v with v standard normal, and any intercepts N(0, τ²)."""

    covariance: Covariance  # K
    effects: Float[Array, "#T n #C R"] | Products  # F
    series_variance: Scalar | None = None  # τ²

    @property
    def features(self) -> Float[Array, "#T n #C R"]:
        """F, formed whole."""
        return self.effects.dense() if isinstance(self.effects, Products) else self.effects

    @property
    def rank(self) -> int:
        """R, the number of the effects' features."""
        return (self.effects.steps if isinstance(self.effects, Products) else self.effects).shape[-1]

    def coordinates(self, alpha: CellColumns, placement: Placement) -> Float[Array, "R p"]:
        """Give the effects' coordinates, v = F′α."""
        if isinstance(self.effects, Products):
            return placement.total(self.effects.transposed_times(alpha))
        return placement.total(jnp.einsum("ticr,ticp->rp", self.effects, sum_like(alpha, self.effects)))

    def multiply(self, alpha: CellColumns, placement: Placement) -> Float[Array, "T n #C p"]:
        """Equation 1: give the latent values, Σα = E K E′α + F F′α + τ² B B′α."""
        latent = self.covariance.multiply(alpha.sum(axis=2))[:, :, None]
        if self.series_variance is not None:
            latent += self.series_variance * placement.total(sum_blocks(alpha))
        if not self.rank:
            return latent
        v = self.coordinates(alpha, placement)
        return latent + (self.effects.times(v) if isinstance(self.effects, Products) else self.effects @ v)

    def gradient(self, covariance: Covariance, features: Float[Array, "#T n #C R"], series: Scalar | None) -> "Prior":
        """Put gradients in K, F and τ² into this prior's own form, so that they match a change in it leaf by leaf."""
        effects = self.effects.pull_back(features) if isinstance(self.effects, Products) else features
        return Prior(covariance, effects, series)
