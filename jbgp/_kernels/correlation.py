"""Product correlation functions."""

import abc
import dataclasses
import functools
import math
import numbers
import operator
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import choice
from jbgp._base.precision import namespace
from jbgp._base.types import Array

_NEGLIGIBLE_EXPONENT = 42.0  # exp(−42) is below rounding error.
LEVEL_DISTANCE = 0.5
"""Between two levels of a category, on scaled inputs. It is near the usual distance between two numbers."""

Differences: TypeAlias = Float[Array, "*pairs"]
Rate: TypeAlias = Float[Array, "*#pairs"] | float
"""1 / θ. Dividing once for all the inputs leaves the compiler one small loop, and not one for each."""


def _distance_power(difference: Differences, power: float) -> Differences:
    """Raise |difference| to the power. Where a derivative at 0 does not exist, it is taken to be 0."""
    if power == 2:
        return difference**2
    xp = namespace(difference)
    apart = difference != 0
    return xp.where(apart, xp.abs(xp.where(apart, difference, 1.0)) ** power, 0.0)


class Kernel(abc.ABC):
    """A product over inputs of one-dimensional correlations, each factor × exp(−exponent)."""

    @property
    @abc.abstractmethod
    def _theta_units(self) -> float: ...

    @property
    @abc.abstractmethod
    def _roughness(self) -> float: ...

    @abc.abstractmethod
    def _parts(self, difference: Differences, rate: Rate) -> tuple[Differences | float, Differences | float]:
        """Give one input's factor and exponent. Exponents add, so that many inputs can share one `exp`."""

    @abc.abstractmethod
    def _reach(self, theta: Float[Array, " d"]) -> Float[Array, " d"]:
        """Give the distance beyond which the correlation is below rounding error."""

    def _logarithm(self, difference: Differences, rate: Rate) -> Differences:
        """Give the logarithm of one input's correlation, which stays accurate where that is near 1."""
        return -jnp.asarray(self._parts(difference, rate)[1])


def theta_powers(kernel: Kernel) -> tuple[float, float]:
    """Give two powers: that of its input's units which θ has, and the kernel's roughness.

    The roughness is the power of the distance by which 1 − correlation grows near 0.
    """
    return kernel._theta_units, kernel._roughness


def differences(left: Float[Array, "a d"], right: Float[Array, "b d"], levels: Sequence[int]) -> list[Array]:
    """Give a matrix of differences for each input. Any two levels of a category are equally far apart.

    `levels` counts those of each input, and is 0 for a number. It may be empty if all the inputs are numbers.
    """
    found = [left[:, None, i] - right[None, :, i] for i in range(left.shape[1])]
    for i in np.flatnonzero(levels).tolist():
        differs = namespace(left, right).abs(found[i]) * levels[i] > 0.5
        found[i] = LEVEL_DISTANCE * differs.astype(left.dtype)
    return found


def correlation(
    kernel: Kernel,
    left: Float[Array, "a d"],
    right: Float[Array, "b d"],
    theta: Float[Array, " d"],
    levels: Sequence[int] = (),
) -> Float[Array, "a b"]:
    """Give the correlations between two sets of points. The loop over inputs fuses, so no (a, b, d) array is formed."""
    parts = [kernel._parts(*each) for each in zip(differences(left, right, levels), 1 / theta, strict=True)]
    factors, exponents = zip(*parts, strict=True)
    return functools.reduce(operator.mul, factors, namespace(exponents).exp(-sum(exponents)))


def correlation_less_one(
    kernel: Kernel,
    left: Float[Array, "a d"],
    right: Float[Array, "b d"],
    theta: Float[Array, " d"],
    levels: Sequence[int] = (),
) -> Float[Array, "a b"]:
    """Give the correlations less 1, without the rounding error of that subtraction."""
    by_input = zip(differences(left, right, levels), 1 / theta, strict=True)
    return jnp.expm1(sum(kernel._logarithm(*each) for each in by_input))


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

    def _parts(self, difference: Differences, rate: Rate) -> tuple[Differences | float, Differences | float]:
        return 1.0, _distance_power(difference, self.power) * rate

    def _reach(self, theta: Float[Array, " d"]) -> Float[Array, " d"]:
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

    def _parts(self, difference: Differences, rate: Rate) -> tuple[Differences | float, Differences | float]:
        """The smooth cases keep their own `exp`, since a product of many polynomials alone could overflow."""
        xp = namespace(difference, rate)
        rate = 2 * math.sqrt(self.nu) * rate
        if self.nu == 0.5:
            return 1.0, rate * _distance_power(difference, 1.0)
        # At 0, abs differentiates from the right, which keeps the second derivative correct.
        u = rate * xp.abs(difference)
        polynomial = 1 + u if self.nu == 1.5 else 1 + u + u**2 / 3
        return polynomial * xp.exp(-u), 0.0

    def _logarithm(self, difference: Differences, rate: Rate) -> Differences:
        if self.nu == 0.5:
            return super()._logarithm(difference, rate)
        u = 2 * math.sqrt(self.nu) * rate * jnp.abs(difference)
        return jnp.log1p(u if self.nu == 1.5 else u + u**2 / 3) - u

    def _reach(self, theta: Float[Array, " d"]) -> Float[Array, " d"]:
        return _NEGLIGIBLE_EXPONENT * theta / (2 * math.sqrt(self.nu))
