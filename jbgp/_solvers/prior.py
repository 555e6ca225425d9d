"""The prior of the latent values at the training cells."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns
from jbgp._solvers.design import sum_like
from jbgp._solvers.interface import Covariance
from jbgp._solvers.placement import Placement


@pytree
class Prior:
    """Z_t ~ N(0, K) in every block, and the effects are F v with v standard normal."""

    covariance: Covariance  # K
    features: Float[Array, "#T n #C R"]  # F

    @property
    def rank(self) -> int:
        return self.features.shape[-1]

    def coordinates(self, alpha: CellColumns, placement: Placement) -> Float[Array, "R p"]:
        """v = F′α."""
        return placement.total(jnp.einsum("ticr,ticp->rp", self.features, sum_like(alpha, self.features)))

    def multiply(self, alpha: CellColumns, placement: Placement) -> Float[Array, "T n #C p"]:
        """Equation 1: Σα = E K E′α + F F′α."""
        transient = self.covariance.multiply(alpha.sum(axis=2))[:, :, None]
        return transient + self.features @ self.coordinates(alpha, placement) if self.rank else transient
