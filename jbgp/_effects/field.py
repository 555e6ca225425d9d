"""The prior of the whole latent sum at given parameters, at any cell."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Anchors, Array, Inputs, Lags, Scalar, Sites
from jbgp._data.cells import Locations
from jbgp._effects.interface import EffectBasis
from jbgp._kernels.process import Basis
from jbgp._kernels.single_precision import with_rotated_projection
from jbgp._solvers.dense import Dense
from jbgp._solvers.low_rank import LowRank
from jbgp._solvers.prior import Prior


@pytree
class Field:
    """Z_t's basis has no projection under the dense solver. `names` are the effects'."""

    transient: Basis
    effects: tuple[EffectBasis, ...]
    nugget: Scalar
    names: tuple[str, ...] = static()

    @property
    def rank(self) -> int:
        """R, the number of the effects' coordinates."""
        return sum(effect.rank for effect in self.effects)

    @property
    def anchors(self) -> Anchors:
        anchors = self.transient.anchors, *(effect.anchors for effect in self.effects)
        return None if self.transient.projection is None else anchors

    def features(self, cells: Locations) -> Float[Array, "#T n #C R"]:
        """F: the effects' features, side by side."""
        parts = [effect.features(cells) for effect in self.effects] or [jnp.zeros((1, len(cells.inputs), 1, 0))]
        shape = jnp.broadcast_shapes(*(part.shape[:3] for part in parts))
        return jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[3])) for part in parts], axis=3)

    def features_by_row(
        self, inputs: Inputs, steps: Float[Array, " steps"], lags: Lags
    ) -> Float[Array, " rows #steps #pasts R"]:
        """The same, with the axes in the order that prediction uses."""
        return self.features(Locations(inputs, steps, lags.swapaxes(0, 1))).swapaxes(0, 1)

    def leftover_variance(self, inputs: Sites) -> Float[Array, " n"]:
        """What the effects' features leave out."""
        return sum((effect.leftover(inputs).variance for effect in self.effects), jnp.zeros(len(inputs)))

    def leftover_covariance(self, inputs: Sites) -> Float[Array, "n n"]:
        return sum((effect.leftover(inputs).covariance() for effect in self.effects), jnp.zeros((len(inputs),) * 2))

    def prior(self, cells: Locations) -> Prior:
        """At low rank, what the effects' features leave out joins the blocks' diagonal, so variances stay exact."""
        sites, features = cells.inputs, self.features(cells)
        if self.transient.projection is None:
            return Prior(Dense(self.transient.features(sites) + self.nugget * jnp.eye(len(sites))), features)
        own = self.transient.leftover(sites)
        return Prior(LowRank(own.features, own.variance + self.leftover_variance(sites) + self.nugget), features)

    def with_float32_forms(self) -> "Field":
        effects = tuple(effect.with_float32_forms() for effect in self.effects)
        return dataclasses.replace(self, transient=with_rotated_projection(self.transient), effects=effects)


@jax.jit
def left_out(field: Field, sites: Sites) -> Scalar:
    """The mean prior variance that a low-rank field's features miss."""
    return (field.transient.leftover(sites).variance + field.leftover_variance(sites)).mean()
