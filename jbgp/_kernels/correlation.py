"""Product correlation functions."""

import abc
import dataclasses
import functools
import math
import numbers
import operator

import jax.numpy as jnp

from jbgp._base.pytree import Array
from jbgp._data.arguments import choice

_NEGLIGIBLE_EXPONENT = 42.0


def _distance_power(difference: Array, power: float) -> Array:
    """|difference|**power, whose derivatives at 0 are taken as 0 where they do not exist."""
    if power == 2:
        return difference**2
    apart = difference != 0
    return jnp.where(apart, jnp.abs(jnp.where(apart, difference, 1.0)) ** power, 0.0)


class Kernel(abc.ABC):
    """A product over inputs of one-dimensional correlations, each factor × exp(−exponent)."""

    @property
    @abc.abstractmethod
    def _theta_units(self) -> float:
        """θ has the units of the input to this power."""

    @property
    @abc.abstractmethod
    def _roughness(self) -> float:
        """Near 0, one minus the correlation grows as the distance to this power."""

    @abc.abstractmethod
    def _parts(self, difference: Array, theta: Array) -> tuple[Array, Array]:
        """The factor and the exponent. Exponents add, so that many inputs can share one `exp`."""

    @abc.abstractmethod
    def _reach(self, theta: Array) -> Array:
        """The distance beyond which the correlation is below rounding error."""

    def _logarithm(self, difference: Array, theta: Array) -> Array:
        """The logarithm of one input's correlation, which stays accurate near 1."""
        return -self._parts(difference, theta)[1]

    def _less_one(self, left: Array, right: Array, theta: Array) -> Array:
        """`_correlation` − 1, without the rounding error of that subtraction."""
        return jnp.expm1(sum(self._logarithm(left[:, None, i] - right[:, i], theta[i]) for i in range(len(theta))))

    def _correlation(self, left: Array, right: Array, theta: Array) -> Array:
        """(a, d) and (b, d) to (a, b). The loop over inputs fuses, so no (a, b, d) array is formed."""
        parts = [self._parts(left[:, None, i] - right[None, :, i], theta[i]) for i in range(len(theta))]
        factors, exponents = zip(*parts, strict=True)
        return functools.reduce(operator.mul, factors, jnp.exp(-sum(exponents)))


@dataclasses.dataclass(frozen=True)
class PowerExponential(Kernel):
    """The correlation exp(−Σ |x_l − x′_l|^power / θ_l).

    Args:
        power: Above 0 and at most 2. At 2 the surface is infinitely smooth; below 2 it is rough.
    """

    power: float = 2.0

    def __post_init__(self) -> None:
        if not isinstance(self.power, numbers.Real) or not 0 < float(self.power) <= 2:
            raise ValueError(f"power={self.power!r} gives no valid correlation. Choose 0 < power <= 2.")
        object.__setattr__(self, "power", float(self.power))

    @property
    def _theta_units(self) -> float:
        return self.power

    @property
    def _roughness(self) -> float:
        return self.power

    def _parts(self, difference: Array, theta: Array) -> tuple[Array, Array]:
        return 1.0, _distance_power(difference, self.power) * jnp.reciprocal(theta)

    def _reach(self, theta: Array) -> Array:
        return jnp.minimum(_NEGLIGIBLE_EXPONENT * theta, 1e3**self.power) ** (1 / self.power)


@dataclasses.dataclass(frozen=True)
class Matern(Kernel):
    """The product over inputs of Matérn correlations at u = 2√ν |x_l − x′_l| / θ_l.

    Args:
        nu: 0.5 for exp(−u), 1.5 for (1 + u) exp(−u), or 2.5 for (1 + u + u²/3) exp(−u).
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", choice("nu", self.nu, (0.5, 1.5, 2.5)))

    @property
    def _theta_units(self) -> float:
        return 1.0

    @property
    def _roughness(self) -> float:
        return min(2 * self.nu, 2.0)

    def _parts(self, difference: Array, theta: Array) -> tuple[Array, Array]:
        rate = 2 * math.sqrt(self.nu) / theta
        if self.nu == 0.5:
            return 1.0, rate * _distance_power(difference, 1.0)
        # At 0, abs differentiates from the right, which keeps the second derivative correct.
        u = rate * jnp.abs(difference)
        polynomial = 1 + u if self.nu == 1.5 else 1 + u + u**2 / 3
        return polynomial * jnp.exp(-u), 0.0

    def _logarithm(self, difference: Array, theta: Array) -> Array:
        if self.nu == 0.5:
            return super()._logarithm(difference, theta)
        u = 2 * math.sqrt(self.nu) / theta * jnp.abs(difference)
        return jnp.log1p(u if self.nu == 1.5 else u + u**2 / 3) - u

    def _reach(self, theta: Array) -> Array:
        return _NEGLIGIBLE_EXPONENT * theta / (2 * math.sqrt(self.nu))
