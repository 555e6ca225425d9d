"""The response for a simulator's counts: a normal on the scale of their root, which is then rounded.

A population changes by its births and deaths, so from step to step it varies far less than a Poisson count of its
size. The noise here has a standard deviation of its own in each cell, which is the `spread`. Whatever would round to
less than 0 is 0, and likewise at any upper limit, so a run at a limit can stay there without a spread of 0.
"""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jbgp._base.arithmetic import nearest_power_of_two, smooth_root, smooth_step
from jbgp._base.precision import namespace, special_functions
from jbgp._base.types import Elementwise
from jbgp._response.domains.counts import Counts
from jbgp._response.interface import Evidence, Moments, Response, Uniforms
from jbgp._response.normal_interval import interval
from jbgp._response.observed import Responses

_SHIFT = 0.5  # is added to a count before its root is taken, which keeps the root's slope finite at 0
_ENDLESS = 1e3  # In standard deviations, an interval this wide has no far end.
_ROOTS = (1, 2, 4)
_USUAL_ROOT = 2  # which gives births and deaths the same variance at any count
_USUAL_CHANGE = 3.0  # in η, which is the size that the priors of a surface expect
_OUTCOMES = 33
_REACH = 5.0  # of those outcomes, in standard deviations
_RAMP = 0.5  # A smooth count passes from one number to the next over this share of its standard deviation.


def _root(value: Elementwise, degree: int) -> Elementwise:
    """Take a root, by square roots as far as they go. They are many times quicker than a power."""
    while degree % 2 == 0:
        value = namespace(value).sqrt(value)
        degree //= 2
    return value if degree == 1 else value ** (1 / degree)


def _level_unit(responses: Responses, root: int) -> float:
    """Give the unit of the counts' roots in which a usual change from one step to the next has a standard size."""
    level = RoundedNormal(root).level
    earlier, later = responses.neighbours
    changes = (level(later) - level(earlier))[later != earlier]
    if not changes.size:
        levels = level(responses.totals[responses.trials > 0])
        changes = levels - levels.mean() if levels.size else levels
    size = np.sqrt(np.mean(changes**2)) if changes.any() else 1.0
    return nearest_power_of_two(size / _USUAL_CHANGE)


def _best_root(responses: Responses) -> int:
    """Choose the root on whose scale the changes from step to step are most alike, by Box and Cox's likelihood.

    Changes that are of one size at any count call for a root of 1, and growth that multiplies for a high one. A 0
    may be a limit that a run sits at, so it takes no part.
    """
    earlier, later = responses.neighbours
    is_used = (earlier > 0) & (later > 0)
    earlier, later = (counts[is_used] for counts in (earlier, later))
    if len(np.unique(later - earlier)) < 2:
        return _USUAL_ROOT

    def log_likelihood(root: int) -> float:
        level = RoundedNormal(root).level
        slopes = level(later + 0.5) - level(later - 0.5)
        return float(np.log(slopes).mean() - np.log(np.std(level(later) - level(earlier)) + np.finfo(float).tiny))

    return max(_ROOTS, key=log_likelihood)


@dataclasses.dataclass(frozen=True)
class RoundedNormal(Response):
    """The count is the whole number nearest to the one whose level is η + spread · ε, for a standard normal ε.

    A count's level is its `root`-th root, in multiples of `unit`.
    """

    root: int = 2
    unit: float = 1.0
    upper: int | None = None

    spread_form = "varying"
    keywords = ("upper",)

    @property
    def domain(self) -> Counts:
        return Counts((0.0, np.inf if self.upper is None else float(self.upper)))

    def __str__(self) -> str:
        limit = "" if self.upper is None else f", up to {self.upper}"
        scale = f"(y + 1/2)^(1/{self.root}) in units of {self.unit:g}"
        return f"a rounded normal for {scale}, with a spread that varies{limit}"

    def scaled_to(self, responses: Responses) -> Self:
        root = _best_root(responses)
        return dataclasses.replace(self, root=root, unit=_level_unit(responses, root))

    def level(self, value: Elementwise) -> Elementwise:
        return (_root(value + _SHIFT, self.root) - _SHIFT ** (1 / self.root)) / self.unit

    def count_at(self, level: Elementwise) -> Elementwise:
        """Give the count, which need not be whole, that has this `level`."""
        return namespace(level).maximum(self.unit * level + _SHIFT ** (1 / self.root), 0.0) ** self.root - _SHIFT

    def link(self, mean: Elementwise) -> Elementwise:
        """This is the η whose median is that count, which is near to the one whose mean is."""
        return self.level(mean)

    def _rounding_interval(
        self, count: Elementwise, eta: Elementwise, deviation: Elementwise
    ) -> tuple[Elementwise, Elementwise, Elementwise]:
        """Give `interval` for the noise that rounds to this count. One in the upper tail is mirrored first."""
        xp = namespace(count, eta, deviation)
        positive = xp.maximum(count, 1.0)
        lower = (self.level(positive - 0.5) - eta) / deviation
        # The width is found directly, since for a large count it is a tiny difference of levels.
        start = positive - 0.5 + _SHIFT
        width = _root(start, self.root) * xp.expm1(xp.log1p(1 / start) / self.root) / (self.unit * deviation)

        is_zero = count == 0
        is_highest = count == self.domain.limits[1]
        is_mirrored = is_highest | (~is_zero & (lower + width / 2 > 0))
        near = xp.where(is_mirrored, -lower, xp.where(is_zero, lower, lower + width))
        width = xp.where(is_zero | is_highest, _ENDLESS + xp.abs(near), width)
        log_chance, mean, variance = interval(near, width)
        return log_chance, xp.where(is_mirrored, -mean, mean), variance

    def log_density(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        return trials * self._rounding_interval(totals, eta, self.spread)[0]

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """They follow from the mean and the variance of the noise, given that it rounded to this count."""
        _, mean, variance = self._rounding_interval(totals, eta, self.spread)
        return trials * mean / self.spread, trials * (1 - variance) / self.spread**2

    def evidence(self, value: Elementwise, mean: Elementwise, variance: Elementwise) -> Evidence:
        """A normal η only widens the noise, and takes its share of whatever the count says about that."""
        whole = self.spread**2 + variance
        log_chance, shift, left = self._rounding_interval(value, mean, jnp.sqrt(whole))
        return Evidence(log_chance, smooth_root(variance / whole) * shift, (self.spread**2 + variance * left) / whole)

    def _mean_and_variance(self, eta: Elementwise, deviation: Elementwise) -> tuple[Elementwise, Elementwise]:
        """Give those of a count, by summing the chance of exceeding each of a few outcomes.

        The outcomes are whole numbers in a row, which is exact, unless the noise spans more than there are. Then they
        are quantiles.
        """
        xp = namespace(eta, deviation)
        _, highest = self.domain.limits
        levels = eta[..., None] + deviation[..., None] * np.linspace(-_REACH, _REACH, _OUTCOMES)
        quantiles = xp.clip(self.count_at(levels), 0.0, highest)
        lowest = xp.floor(quantiles[..., :1])
        in_a_row = np.arange(_OUTCOMES)
        above = xp.minimum(xp.maximum(quantiles - lowest, in_a_row) * (in_a_row > 0), highest - lowest)
        middles = (above[..., 1:] + above[..., :-1]) / 2
        z = (eta[..., None] - self.level(lowest + middles)) / deviation[..., None]
        exceeded = xp.diff(above, axis=-1) * special_functions(z).erfc(-z / math.sqrt(2)) / 2
        mean = exceeded.sum(axis=-1)
        return lowest[..., 0] + mean, xp.maximum(2 * xp.sum(middles * exceeded, axis=-1) - mean**2, 0.0)

    def mean(self, eta: Elementwise) -> Elementwise:
        return self._mean_and_variance(eta, self.spread)[0]

    def moments(self, mean: Elementwise, variance: Elementwise) -> Moments:
        """The mean and the whole variance are exact. The part of that which is due to η is taken to first order."""
        deviation = jnp.sqrt(self.spread**2 + variance)
        mean = jnp.asarray(mean)
        (expected, whole), (slope, _) = jax.jvp(
            lambda eta: self._mean_and_variance(eta, deviation), (mean,), (jnp.ones_like(mean),)
        )
        of_eta = jnp.minimum(slope**2 * variance, whole)
        return Moments(expected, of_eta, slope, noise=whole - of_eta)

    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        level = eta + self.spread * ndtri(uniforms[..., 0])
        unrounded = jnp.clip(self.count_at(level), *self.domain.limits)
        if not smooth:
            return jnp.round(unrounded)
        below = jnp.floor(unrounded)
        deviation = self.spread / (self.level(below + 1) - self.level(below) + jnp.finfo(level.dtype).eps)
        ramp = jnp.minimum(_RAMP * deviation, 1.0)
        # Where the noise spans several counts, rounding changes nothing that matters, and it fades out.
        rounded = below + smooth_step(unrounded - below - 0.5, ramp)
        return rounded + ramp**2 * (unrounded - rounded)
