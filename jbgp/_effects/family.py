"""The components of one model, and their parameters as one vector."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Anchors, Array, Sites, Values
from jbgp._effects.dispersion import Dispersion
from jbgp._effects.field import Field
from jbgp._effects.interface import AdaptiveEffect, Anchored, Component, Effect
from jbgp._effects.parameters import Parameter
from jbgp._effects.series import SeriesEffect
from jbgp._effects.transient import Transient


@dataclasses.dataclass(frozen=True)
class Family:
    """The choices that shape the prior. `names` are the options that turned the effects on."""

    transient: Transient
    effects: tuple[Effect, ...]
    names: tuple[str, ...]
    series: SeriesEffect | None = None
    under_priors: bool = False  # whether its parameters have priors
    variational: bool = False  # whether it is fitted by the variational bound
    dispersion: Dispersion | None = None  # whose coordinate is the last

    @property
    def restricted_laplace(self) -> bool:
        """Whether it is fitted by Laplace's method under its priors, and its mode is then moved towards the mean."""
        return self.under_priors and not self.variational

    @property
    def anchored(self) -> tuple[Anchored, ...]:
        """The components that have features: Z_t, and then the effects."""
        return self.transient, *self.effects

    @property
    def components(self) -> tuple[Component, ...]:
        return *self.anchored, *(part for part in (self.series, self.dispersion) if part is not None)

    @functools.cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for component in self.components for parameter in component.parameters)

    @property
    def adaptive(self) -> tuple[AdaptiveEffect, ...]:
        """The effects that choose their own features."""
        return tuple(effect for effect in self.effects if isinstance(effect, AdaptiveEffect))

    @property
    def needs_priors(self) -> bool:
        """Whether an effect must be fitted under priors, whatever the method."""
        return any(effect.needs_priors for effect in self.effects)

    @property
    def parameter_cost(self) -> float:
        """What a parameter must gain in log-likelihood to stay on. The most flexible effect decides it."""
        return max((effect.parameter_cost for effect in self.effects), default=Effect.parameter_cost)

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each parameter that has several entries, other than one for each input."""
        return {parameter.name: parameter.labels for parameter in self.parameters if parameter.labels}

    def sizes(self, dimension: int) -> dict[str, int | None]:
        """List the parameters in order, each with its length. None marks a scalar."""
        return {parameter.name: parameter.size(dimension) for parameter in self.parameters}

    def counts(self, dimension: int) -> list[int]:
        """Count the coordinates of each component."""
        sizes = self.sizes(dimension)
        return [sum(sizes[p.name] or 1 for p in component.parameters) for component in self.components]

    def idle(self, dimension: int) -> int:
        """Count the first coordinates that an iteration can skip: those of a removed Z_t, if there are others.

        Differentiating in those too made an evolving fit take about 25% longer.
        """
        counts = self.counts(dimension)
        return counts[0] if self.transient.each_step == "nothing" and len(counts) > 1 else 0

    def entries(self, dimension: int) -> list[Parameter]:
        """List the parameter that each coordinate belongs to."""
        return [p for p in self.parameters for _ in range(p.size(dimension) or 1)]

    def decode(self, point: Float[Array, " p"], dimension: int) -> Values:
        """Give the parameters, on scaled inputs, at a point that starts with their coordinates."""
        entries = self.entries(dimension)
        knee, power, weakest = np.array([(entry.knee, entry.power, entry.weakest) for entry in entries]).T
        strength = knee * namespace(point).expm1(point[: len(entries)])
        vector = strength**power
        if has_tracer(point):  # A θ that is held far beyond its limit has derivatives that overflow float32.
            is_far = (power < 0) & (strength < weakest / 2)
            vector = jnp.where(is_far, lax.stop_gradient(strength) ** power, jnp.where(is_far, 1.0, strength) ** power)
        values = {}
        start = 0
        for name, size in self.sizes(dimension).items():
            values[name] = vector[start] if size is None else vector[start : start + size]
            start += size or 1
        return values

    def field(self, values: Values, sites: Sites, anchors: Anchors) -> Field:
        """Build every component at these values. One that has no anchors rests on all the sites."""
        others = (sites if at is None else at for at in anchors[1:])
        return Field(
            transient=self.transient.build(values, sites, anchors[0]),
            effects=tuple(effect.build(values, at) for effect, at in zip(self.effects, others, strict=True)),
            nugget=values.get("nugget", jnp.zeros(())),
            series_variance=None if self.series is None else values["series_variance"],
            names=self.names,
            each_step=self.transient.each_step,
        )
