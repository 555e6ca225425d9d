"""The response for a simulator's counts: noise on the scale of their root, which is then rounded.

A population changes by its births and deaths, so from step to step it varies far less than a Poisson count of its
size. The noise here has a standard deviation of its own in each cell.
"""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np

from jbgp._base.arithmetic import smooth_step
from jbgp._base.precision import namespace, special_functions
from jbgp._base.types import Array, Elementwise
from jbgp._response.domains.counts import Counts
from jbgp._response.levels import Levelled
from jbgp._response.observed import Responses

_SHIFT = 0.5  # is added to a count before its root is taken, which keeps the root's slope finite at 0
_ROOTS = (1, 2, 4)
_OUTCOMES = 33
_REACH = 5.0  # of those outcomes, in standard deviations
_RAMP = 0.5  # A smooth count passes from one number to the next over this share of its standard deviation.


def _root(value: Elementwise, degree: int) -> Elementwise:
    """Take a root, by square roots as far as they go. They are many times quicker than a power."""
    while degree % 2 == 0:
        value = namespace(value).sqrt(value)
        degree //= 2
    return value if degree == 1 else value ** (1 / degree)


@dataclasses.dataclass(frozen=True)
class RoundedNormal(Levelled):
    """A count's level is its `root`-th root, in multiples of `unit`."""

    root: int = 2  # which gives births and deaths the same variance at any count
    unit: float = 1.0
    upper: int | None = None

    keywords = ("upper", "cumulative")

    @property
    def domain(self) -> Counts:
        return Counts((0.0, np.inf if self.upper is None else float(self.upper)))

    def __str__(self) -> str:
        limit = "" if self.upper is None else f", up to {self.upper}"
        return f"a rounded normal for (y + 1/2)^(1/{self.root}) in units of {self.unit:g}{self._traits()}{limit}"

    def scaled_to(self, amounts: Responses) -> Self:
        best = self._likeliest([dataclasses.replace(self, root=root) for root in _ROOTS], amounts)
        return dataclasses.replace(best, unit=best._usual_unit(amounts), hurdle=best._has_hurdle(amounts))

    def level(self, value: Elementwise) -> Elementwise:
        return (_root(value + _SHIFT, self.root) - _SHIFT ** (1 / self.root)) / self.unit

    def amount_at(self, level: Elementwise) -> Elementwise:
        return namespace(level).maximum(self.unit * level + _SHIFT ** (1 / self.root), 0.0) ** self.root - _SHIFT

    def log_slope(self, amount: Elementwise) -> Elementwise:
        return namespace(amount).log(self._levels_of(amount)[1])

    def last_features(self, level: Elementwise, span: tuple[float, ...]) -> tuple[Elementwise, Elementwise]:
        """Small counts differ more than their levels suggest, so their place is taken on the log scale."""
        xp = namespace(level)
        last = self.amount_at(level)
        least, most = np.log1p(span).tolist()
        return (xp.log1p(last) - least) / (most - least), xp.maximum(1 - last, 0.0)

    def _levels_of(self, amount: Elementwise) -> tuple[Elementwise, Elementwise, Array]:
        """The width is found directly, since for a large count it is a tiny difference of levels."""
        xp = namespace(amount)
        start = xp.maximum(amount, 1.0) - 0.5
        growth = xp.expm1(xp.log1p(1 / (start + _SHIFT)) / self.root)
        return self.level(start), _root(start + _SHIFT, self.root) * growth / self.unit, amount < 0.5

    def _amount_moments(self, eta: Elementwise, deviation: Elementwise) -> tuple[Elementwise, Elementwise]:
        """Sum the chance of exceeding each of a few outcomes.

        The outcomes are whole numbers in a row, which is exact, unless the noise spans more than there are. Then they
        are quantiles.
        """
        xp = namespace(self, eta, deviation)
        own = self.with_last_axis()
        normal = eta[..., None], deviation[..., None]
        levels = own._level_at(np.linspace(-_REACH, _REACH, _OUTCOMES), *normal)
        quantiles = xp.clip(self.amount_at(levels), 0.0, own._room)
        lowest = xp.floor(quantiles[..., :1])
        in_a_row = np.arange(_OUTCOMES)
        above = xp.minimum(xp.maximum(quantiles - lowest, in_a_row) * (in_a_row > 0), own._room - lowest)
        middles = (above[..., 1:] + above[..., :-1]) / 2
        score = own._score_at(self.level(lowest + middles), *normal)
        exceeded = xp.diff(above, axis=-1) * special_functions(score).erfc(score / math.sqrt(2)) / 2
        mean = exceeded.sum(axis=-1)
        return lowest[..., 0] + mean, xp.maximum(2 * xp.sum(middles * exceeded, axis=-1) - mean**2, 0.0)

    def _rounded(self, amount: Elementwise, smooth: bool) -> Elementwise:
        unrounded = jnp.clip(amount, 0.0, self._room)
        if not smooth:
            return jnp.round(unrounded)
        below = jnp.floor(unrounded)
        deviation = self.spread / (self.level(below + 1) - self.level(below) + jnp.finfo(below.dtype).eps)
        ramp = jnp.minimum(_RAMP * deviation, 1.0)
        # Where the noise spans several counts, rounding changes nothing that matters, and it fades out.
        rounded = below + smooth_step(unrounded - below - 0.5, ramp)
        return rounded + ramp**2 * (unrounded - rounded)
