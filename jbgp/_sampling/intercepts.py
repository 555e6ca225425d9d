"""The series' intercepts, in coordinates where they are nearly standard normal given everything else."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._solvers.design import SharedDesign, sum_by_slot


@pytree
class WhiteIntercepts:
    """Each slot's intercept is b = mode − slopes (u − û) + scale · position."""

    variance: Scalar
    mode: Float[Array, "n C"]
    slopes: Float[Array, "n C k"]
    scale: Float[Array, "n C"]
    position: Float[Array, "n C"]

    @classmethod
    def of(
        cls, variance: Scalar, score: PerCell, weights: PerCell, design: SharedDesign, offset: Float[Array, "T n k"]
    ) -> "WhiteIntercepts":
        """Whiten the intercepts with the likelihood's `score` and `weights` at the mode.

        Z_t's mean moves by −`offset` (u − û).
        """
        by_site = weights.sum(axis=2, keepdims=True)
        shares = weights / jnp.where(by_site > 0, by_site, 1.0)
        mean, centred = design.centre(shares)
        spread = 1 / (1 / variance + weights.sum(axis=0))
        slopes = spread[..., None] * sum_by_slot(weights, mean - offset, weights, centred)
        return cls(variance, variance * score.sum(axis=0), slopes, jnp.sqrt(spread), jnp.zeros_like(spread))

    def values(self, shift: Float[Array, " k"]) -> Float[Array, "n C"]:
        """Give the intercepts when u lies this far from its mode."""
        return self.mode - self.slopes @ shift + self.scale * self.position
