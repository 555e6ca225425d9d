"""The prior of the latent values at the training cells."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns
from jbgp._solvers.design import sum_like
from jbgp._solvers.interface import Covariance
from jbgp._solvers.placement import Placement
from jbgp._solvers.products import Products


@pytree
class Prior:
    """Z_t ~ N(0, K) in every block, and the effects are F v with v standard normal."""

    covariance: Covariance  # K
    effects: Float[Array, "#T n #C R"] | Products  # F

    @property
    def features(self) -> Float[Array, "#T n #C R"]:
        return self.effects.dense() if isinstance(self.effects, Products) else self.effects

    @property
    def rank(self) -> int:
        return (self.effects.steps if isinstance(self.effects, Products) else self.effects).shape[-1]

    def coordinates(self, alpha: CellColumns, placement: Placement) -> Float[Array, "R p"]:
        """v = F′α."""
        if isinstance(self.effects, Products):
            return placement.total(self.effects.transposed_times(alpha))
        return placement.total(jnp.einsum("ticr,ticp->rp", self.effects, sum_like(alpha, self.effects)))

    def multiply(self, alpha: CellColumns, placement: Placement) -> Float[Array, "T n #C p"]:
        """Equation 1: Σα = E K E′α + F F′α."""
        transient = self.covariance.multiply(alpha.sum(axis=2))[:, :, None]
        if not self.rank:
            return transient
        v = self.coordinates(alpha, placement)
        return transient + (self.effects.times(v) if isinstance(self.effects, Products) else self.effects @ v)

    def gradient(self, covariance: Covariance, features: Float[Array, "#T n #C R"]) -> "Prior":
        """Gradients in K and F, in this prior's own form."""
        return Prior(covariance, self.effects.pull_back(features) if isinstance(self.effects, Products) else features)
