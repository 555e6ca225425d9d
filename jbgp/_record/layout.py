"""The covariance parameters in the user's units, and as the point that the optimiser moves."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Scalar, Values
from jbgp._data.categories import level_counts
from jbgp._data.scaling import Scaling
from jbgp._effects.family import Family
from jbgp._effects.parameters import Parameter
from jbgp._effects.priors import Priors, proper_priors, selecting_priors
from jbgp._kernels.correlation import LEVEL_DISTANCE
from jbgp._record.specification import Specification

_NO_STRENGTH = 1e-16  # stands for an infinite θ: the correlation is then 1 to rounding error


@dataclasses.dataclass(frozen=True)
class Layout:
    """Converts between three forms of the parameters: in the user's units, on scaled inputs, and as coordinates."""

    spec: Specification
    scaling: Scaling

    @property
    def family(self) -> Family:
        return self.spec.family

    @functools.cached_property
    def sizes(self) -> dict[str, int | None]:
        return self.family.sizes(len(self.scaling.width))

    @functools.cached_property
    def entries(self) -> list[Parameter]:
        return self.family.entries(len(self.scaling.width))

    def proper_priors(self, switched_off: Bool[Array, " p"] | bool = False) -> Priors:
        """Give the priors that a Bayes model averages over, for the parameters that are neither held nor off."""
        free = ~(self.held | switched_off)
        scales = dict(self.spec.options.prior_scales)
        return proper_priors(self.entries, scales, free, len(self.scaling.width))

    def selecting_priors(self, information: Scalar, switched_off: Bool[Array, " p"] | bool = False) -> Priors:
        """Give the priors under which a search may switch parameters off."""
        free = ~self.held
        scales = dict(self.spec.options.prior_scales)
        return selecting_priors(self.entries, scales, free, switched_off & free, information, len(self.scaling.width))

    def _each(self, attribute: str) -> Float[np.ndarray, " p"]:
        """Collect one attribute of each coordinate's parameter."""
        return np.array([getattr(entry, attribute) for entry in self.entries])

    def _units(self) -> Values:
        """Give the factor that takes each scaled parameter to the user's units, in which two levels are 1 apart."""
        width = self.scaling.width
        width = namespace(width).where(level_counts(self.spec.levels, len(width)) > 0, 1 / LEVEL_DISTANCE, width)
        return {p.name: width**p.units if p.per_input else 1.0 for p in self.family.parameters}

    def scaled(self, parameters: Values) -> Values:
        """Take parameters from the user's units to scaled inputs. An infinite θ becomes a huge one."""
        units = self._units()
        xp = namespace(parameters, self.scaling)
        values = {name: value / units[name] for name, value in parameters.items()}
        thetas = (p for p in self.family.parameters if p.power < 0 and p.name in values)
        return values | {p.name: xp.minimum(values[p.name], _NO_STRENGTH**p.power) for p in thetas}

    @functools.cached_property
    def _fixed(self) -> dict[str, Float[np.ndarray, "..."]]:
        """The held value of every parameter, with NaN where it is free."""
        given = self.spec.fixed
        return {
            name: np.array(given.get(name, np.full(size or (), np.nan)), float) for name, size in self.sizes.items()
        }

    def pack(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """Lay named values out as one vector, in the order of the coordinates."""
        xp = namespace(values)
        return xp.concatenate([xp.broadcast_to(values[name], (size or 1,)) for name, size in self.sizes.items()])

    def encode(self, scaled: Values) -> Float[Array, " p"]:
        """Give the coordinates of scaled parameters, whatever is held and wherever the limits lie."""
        return namespace(scaled).log1p(self.pack(scaled) ** (1 / self._each("power")) / self._each("knee"))

    def point(self, scaled: Values, inside: bool = True) -> Float[Array, " p"]:
        """Give the coordinates of scaled parameters. Held values are put in, and others brought `inside` the limits."""
        held = self.scaled(self._fixed)
        xp = namespace(held, scaled)
        free = self.encode({**held, **scaled})
        return xp.where(self.held, self.encode(held), xp.clip(free, *self.limits) if inside else free)

    def scaled_at(self, point: Float[Array, " p"]) -> Values:
        """Give the parameters at a point, on scaled inputs."""
        return self.family.decode(point, len(self.scaling.width))

    def parameters(self, point: Float[Array, " p"]) -> dict[str, Array]:
        """Give the parameters at a point, in the user's units. Held values come back exactly."""
        xp = namespace(point, self.scaling)
        units = self._units()
        found = self.scaled_at(point)
        return {name: xp.where(np.isnan(own), found[name] * units[name], own) for name, own in self._fixed.items()}

    def log_information(self, point: Float[Array, " p"], information: Float[Array, "p p"]) -> Float[Array, "q q"]:
        """Turn an information matrix for the coordinates into one for the logs of the parameters."""
        count = len(self.entries)
        slope = -namespace(point).expm1(-point[:count]) / self._each("power")
        return slope[:, None] * information[:count, :count] * slope

    @functools.cached_property
    def held(self) -> Bool[np.ndarray, " p"]:
        return ~np.isnan(self.pack(self._fixed))

    @functools.cached_property
    def is_theta(self) -> Bool[np.ndarray, " p"]:
        return self._each("power") < 0

    @property
    def limits(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The lowest and the highest value of each coordinate."""
        knee = self._each("knee")
        return np.log1p(self._each("weakest") / knee), np.log1p(self._each("strongest") / knee)

    def bounds(self, point: Float[Array, " p"], held: Bool[Array, " _"]) -> tuple[Float[Array, " p"], ...]:
        """Give the lower limits, upper limits and strides of a search that keeps the `held` coordinates of `point`.

        The point may go on with coefficients, which have no limits.
        """
        xp = namespace(point, held)
        extra = np.ones(len(point) - len(held))
        lower, upper = (xp.where(held, point[: len(held)], limit) for limit in self.limits)
        strides = np.concatenate([np.ones(len(held)), 2 * extra])
        return xp.concatenate([lower, -np.inf * extra]), xp.concatenate([upper, np.inf * extra]), xp.asarray(strides)

    def at_limit(self, parameters: Values) -> Int[np.ndarray, " p"]:
        """Give −1 for each parameter at its lower limit, 1 for each at its upper limit, and 0 for the others."""
        point = self.encode(self.scaled(parameters))
        lower, upper = self.limits
        side_of_strength = (point > upper - 0.01).astype(int) - (point < 1.01 * lower)
        return np.where(self.is_theta, -side_of_strength, side_of_strength)  # A large θ is a weak one.

    def labels(self, input_names: tuple[str, ...]) -> list[str]:
        """Name each coordinate for a table, as in `theta[x0]`."""
        own = self.family.labels
        return [
            label
            for name, size in self.sizes.items()
            for label in ([name] if size is None else [f"{name}[{entry}]" for entry in own.get(name, input_names)])
        ]
