"""The prior of the latent values at the training cells."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns, PerCell, Scalar
from jbgp._solvers.design import sum_like
from jbgp._solvers.factored import Factored, Shift
from jbgp._solvers.interface import Covariance
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import inner, sum_blocks


class PriorParts(NamedTuple):
    """The arrays of a `Prior` that move with its parameters, or a gradient in those."""

    covariance: Any
    effects: Any
    series_variance: Any
    whole_variance: Any


@pytree
class Prior:
    """Z_t ~ N(0, K) in every block, the effects are F v with v standard normal, and any intercepts N(0, τ²)."""

    covariance: Covariance  # K
    effects: Float[Array, "#T n #C R"] | Factored  # F
    series_variance: Scalar | None = None  # τ²
    whole_variance: Float[Array, " n"] | None = None  # of an effect whose features leave a part of it out

    @property
    def features(self) -> Float[Array, "#T n #C R"]:
        """F, formed whole."""
        return self.effects.dense() if isinstance(self.effects, Factored) else self.effects

    @property
    def rank(self) -> int:
        """R, the number of the effects' features."""
        return self.effects.rank if isinstance(self.effects, Factored) else self.effects.shape[-1]

    @property
    def omitted_variance(self) -> Float[Array, "#T n #C"] | float:
        """The variance in each cell that the features leave out."""
        if self.whole_variance is None:
            return 0.0
        return jnp.maximum(self.whole_variance[:, None] - squared_norm(self.features), 0.0)

    def coordinates(self, alpha: CellColumns, placement: Placement) -> Float[Array, "R p"]:
        """Give the effects' coordinates, v = F′α."""
        if isinstance(self.effects, Factored):
            return placement.total(self.effects.transposed_times(alpha))
        return placement.total(inner(self.effects, sum_like(alpha, self.effects)))

    def without_effects(self, alpha: CellColumns, placement: Placement) -> Float[Array, "T n #C p"]:
        """Give the part of Σα that is Z_t and any intercepts."""
        latent = self.covariance.multiply(alpha.sum(axis=2))[:, :, None]
        if self.series_variance is None:
            return latent
        return latent + self.series_variance * placement.total(sum_blocks(alpha))

    def multiply(self, alpha: CellColumns, placement: Placement) -> Float[Array, "T n #C p"]:
        """Equation 1: give the latent values, Σα = E K E′α + F F′α + τ² B B′α."""
        latent = self.without_effects(alpha, placement)
        if not self.rank:
            return latent
        v = self.coordinates(alpha, placement)
        return latent + (self.effects.times(v) if isinstance(self.effects, Factored) else self.effects @ v)

    def shift(self, alpha: CellColumns, placement: Placement) -> Shift:
        """Say how Σα moves with the prior, for one α."""
        if not isinstance(self.effects, Factored):
            return Shift.direct(lambda moved: moved.multiply(alpha, placement)[..., 0])
        rest = Shift.direct(lambda moved: moved.without_effects(alpha, placement)[..., 0])
        own = self.effects.shift(alpha, placement)
        return Shift(
            summary=lambda moved: (rest.summary(moved), own.summary(moved.effects)),
            expand=lambda changes: rest.expand(changes[0]) + own.expand(changes[1]),
        )

    @property
    def parts(self) -> PriorParts:
        """The arrays through which the covariance parameters act."""
        effects = self.effects.factors if isinstance(self.effects, Factored) else self.effects
        return PriorParts(self.covariance, effects, self.series_variance, self.whole_variance)

    def gradient(
        self, covariance: Covariance, features: Float[Array, "#T n #C R"], series: Scalar | None, omitted: PerCell
    ) -> PriorParts:
        """Turn the gradients in K, in F, in τ² and in the `omitted_variance` into one in the `parts`."""
        whole = None
        if self.whole_variance is not None:
            whole = sum_blocks(omitted).sum(axis=1)
            features -= 2 * sum_like(omitted[..., None], self.features) * self.features
        effects = self.effects.pull_back(features) if isinstance(self.effects, Factored) else features
        return PriorParts(covariance, effects, series, whole)
