"""The prior of the whole latent sum at given parameters, at any cell."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.padding import padded_size
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Anchors, Array, Inputs, Pasts, Scalar, Sites
from jbgp._data.cells import Locations
from jbgp._effects.interface import EffectBasis, LastingBasis, VaryingBasis
from jbgp._effects.transient import is_idle
from jbgp._kernels.process import Basis
from jbgp._kernels.single_precision import with_rotated_projection
from jbgp._solvers.absent import Absent
from jbgp._solvers.dense import Dense
from jbgp._solvers.factored import Factored, each_draw_times
from jbgp._solvers.interface import Covariance
from jbgp._solvers.low_rank import LowRank
from jbgp._solvers.prior import Prior


@pytree
class Field:
    """Every component at given parameters. `names` are the effects'. Under the dense solver Z_t has no projection."""

    transient: Basis
    effects: tuple[EffectBasis, ...]
    nugget: Scalar
    series_variance: Scalar | None
    names: tuple[str, ...] = static()
    each_step: str = static()  # as in `Transient`

    @property
    def rank(self) -> int:
        """R, the number of the effects' coordinates."""
        return sum(effect.rank for effect in self.effects)

    @property
    def is_low_rank(self) -> bool:
        """Whether there is a Z_t, with the low-rank solver."""
        return self.each_step == "gp" and self.transient.projection is not None

    @property
    def _is_dense(self) -> bool:
        """Whether there is a Z_t, with the dense solver."""
        return self.each_step == "gp" and self.transient.projection is None

    def anchors(self, sites: int) -> Anchors:
        """Give the anchors that it was built on, with None for a component that rests on all of so many sites."""
        found = [self.transient.anchors if self.is_low_rank else None]
        for effect in self.effects:
            is_exact = isinstance(effect, LastingBasis) and effect.rank >= sites
            found.append(None if is_exact else effect.anchors)
        return tuple(found)

    @property
    def varying(self) -> tuple[str, ...]:
        """The names of the effects that depend on the step or the past."""
        return tuple(name for name, e in zip(self.names, self.effects, strict=True) if isinstance(e, VaryingBasis))

    def features(self, cells: Locations) -> Float[Array, "#T n #C R"]:
        """Give F, which is the effects' features side by side."""
        parts = [effect.features(cells) for effect in self.effects] or [jnp.zeros((1, len(cells.inputs), 1, 0))]
        shape = jnp.broadcast_shapes(*(part.shape[:3] for part in parts))
        return jnp.concatenate([jnp.broadcast_to(part, (*shape, part.shape[3])) for part in parts], axis=3)

    def features_by_row(
        self, inputs: Inputs, steps: Float[Array, " steps"], past: Pasts
    ) -> Float[Array, " rows #steps #pasts R"]:
        """Give F with the axes in the order that prediction uses."""
        return self.features(Locations(inputs, steps, past.swapaxes(0, 1))).swapaxes(0, 1)

    def times_by_row(
        self, inputs: Inputs, steps: Float[Array, " steps"], past: Pasts, v: Float[Array, "R p"]
    ) -> Float[Array, " rows #steps #pasts p"]:
        """Give F v with the axes that prediction uses, without forming the features if they are factored."""
        features = self._factored(Locations(inputs, steps, past.swapaxes(0, 1)))
        return (features.times(v) if isinstance(features, Factored) else features @ v).swapaxes(0, 1)

    def times_draws(
        self, inputs: Inputs, step: Scalar, past: Float[Array, "#draws rows L"], v: Float[Array, "draws R"]
    ) -> Float[Array, "draws rows"]:
        """Give F v at one step, where each draw has its own v, and may have its own pasts."""
        features = self._factored(Locations(inputs, jnp.reshape(step, 1), past.swapaxes(0, 1)[None]))
        return features.times_draws(v) if isinstance(features, Factored) else each_draw_times(features[0], v)

    def _factored(self, cells: Locations) -> Float[Array, "#T n #C R"] | Factored:
        """Give F as a product of factors, if it has that form."""
        return self.effects[0].factored(cells) if len(self.effects) == 1 else self.features(cells)

    def omitted_variance(self, inputs: Inputs, steps: int, past: Pasts) -> Float[Array, " rows #steps #pasts"]:
        """Give the variance that the effects' features leave out."""
        parts = (effect.omitted_variance(inputs, steps, past) for effect in self.effects)
        return sum(parts, jnp.zeros((len(inputs), 1, 1)))

    def lasting_variance(self, inputs: Sites) -> Float[Array, " n"]:
        """Give the variance that is left out by the features of the effects that depend on the inputs alone."""
        lasting = (effect.omitted(inputs, 1) for effect in self.effects if isinstance(effect, LastingBasis))
        return sum((omitted.over_inputs.variance for omitted in lasting), jnp.zeros(len(inputs)))

    def _low_rank_covariance(self, sites: Sites) -> LowRank:
        """Give K at low rank. What the lasting effects' features leave out joins its diagonal, to keep that exact."""
        own = self.transient.leftover(sites)
        lasting = self.lasting_variance(sites)
        if self.effects and self.each_step == "gp":  # An idle Z_t must give what none gives.
            lasting = jnp.where(is_idle(self.transient.process), 0.0, lasting)
        return LowRank(own.features, own.variance + lasting + self.nugget)

    def _covariance(self, sites: Sites) -> Covariance:
        """Give K in the form for its solver."""
        if self.each_step == "nothing":
            return Absent(jnp.zeros((len(sites), 1)))
        if self._is_dense:
            return Dense(self.transient.features(sites) + self.nugget * jnp.eye(len(sites)))
        return self._low_rank_covariance(sites)

    def noise_variance(self, sites: Sites) -> Float[Array, " n"]:
        """Give the variance that each site has to itself at each step: the nugget, and what a low rank leaves out."""
        if self.each_step == "nothing" or self._is_dense:
            return jnp.full(len(sites), self.nugget)
        return self._low_rank_covariance(sites).diagonal

    def prior(self, cells: Locations, with_omitted: bool = False) -> Prior:
        """Give the prior at the training cells.

        The variational bound needs the variance that a surface's features leave out, and asks for it `with_omitted`.
        """
        whole_variance = None
        if with_omitted and len(self.effects) == 1 and isinstance(self.effects[0], VaryingBasis):
            whole_variance = self.effects[0].whole_variance(cells.inputs)
        return Prior(self._covariance(cells.inputs), self._factored(cells), self.series_variance, whole_variance)

    @property
    def padding(self) -> int:
        """The number of features that would round the last effect's up to a usual size, if it is a `LastingBasis`.

        An exact persistent term has one feature for each site, so every new site would otherwise mean a new compile.
        """
        last = self.effects[-1] if self.effects else None
        return padded_size(last.rank) - last.rank if isinstance(last, LastingBasis) else 0

    def padded(self) -> "Field":
        """Add `padding` features to a concrete field. They are 0, and follow all the others."""
        if not self.padding:
            return self
        *others, last = self.effects
        assert isinstance(last, LastingBasis)
        return dataclasses.replace(self, effects=(*others, last.resized(last.rank + self.padding)))

    def pad_shared(self, array: Array, axis: int = 0) -> np.ndarray:
        """Put zeros for the `padding` in a concrete array, whose `axis` has the features and then the terms."""
        return np.insert(array, [self.rank] * self.padding, 0.0, axis=axis)

    def with_float32_forms(self) -> "Field":
        """Add what each basis needs to survive rounding to float32."""
        effects = tuple(effect.with_float32_forms() for effect in self.effects)
        return dataclasses.replace(self, transient=with_rotated_projection(self.transient), effects=effects)


def left_out(field: Field, sites: Sites) -> Scalar:
    """Give the mean prior variance that the ranks of Z_t and of the lasting effects leave out."""
    transient = field.transient.leftover(sites).variance if field.is_low_rank else 0.0
    return (transient + field.lasting_variance(sites)).mean()
