"""The response for a simulator's counts: a normal on the scale of their root, which is then rounded.

A population changes by its births and deaths, so from step to step it varies far less than a Poisson count of its
size. The noise here has a standard deviation of its own in each cell, which is the `spread`. Whatever would round to
less than 0 is 0, and likewise at any upper limit, so a run at a limit can stay there without a spread of 0.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jbgp._base.arithmetic import smooth_root
from jbgp._base.precision import namespace, special_functions
from jbgp._base.types import Elementwise
from jbgp._response.counts import Counts, Evidence, Uniforms, smooth_step
from jbgp._response.interface import Moments

_SHIFT = 0.5  # is added to a count before its root is taken, which keeps the root's slope finite at 0
_ENDLESS = 1e3  # In standard deviations, an interval this wide has no far end.
_NARROW = 0.02  # Across an interval that is narrower, the log density changes so little that a series is exact.
_FAR_TAIL = 6.0  # Beyond so many standard deviations, this many terms of a continued fraction are right to 1e-10.
_FRACTION_TERMS = 12
_OUTCOMES = 33
_REACH = 5.0  # of those outcomes, in standard deviations
_RAMP = 0.5  # A smooth count passes from one number to the next over this share of its standard deviation.


def _log_normal_density(z: Elementwise) -> Elementwise:
    """Give that of a standard normal."""
    return -(z**2 + math.log(2 * math.pi)) / 2


def _root(value: Elementwise, degree: int) -> Elementwise:
    """Take a root, by square roots as far as they go. They are many times quicker than a power."""
    while degree % 2 == 0:
        value = namespace(value).sqrt(value)
        degree //= 2
    return value if degree == 1 else value ** (1 / degree)


def _below(end: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise, Elementwise]:
    """Describe a standard normal that lies below this `end`.

    The result is the log chance of that, the distances of its mean from 0 and from the end, and its variance. Far in
    the tail the last two are tiny differences of large numbers, so they come from Laplace's continued fraction.
    """
    xp = namespace(end)
    is_far = end < -_FAR_TAIL
    depth = xp.where(is_far, -end, _FAR_TAIL)
    rest = 0.0
    for term in range(_FRACTION_TERMS, 1, -1):
        rest = term / (depth + rest)
    far_gap = 1 / (depth + rest)
    near = xp.where(is_far, 0.0, end)
    logarithm = xp.log(xp.where(is_far, depth + far_gap, special_functions(end).erfc(-near / math.sqrt(2)) / 2))
    distance = xp.where(is_far, depth + far_gap, xp.exp(_log_normal_density(near) - logarithm))
    gap = xp.where(is_far, far_gap, distance + near)
    log_chance = xp.where(is_far, _log_normal_density(depth) - logarithm, logarithm)
    return log_chance, distance, gap, xp.where(is_far, far_gap * (rest - far_gap), 1 - distance * gap)


def _interval(near: Elementwise, width: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise]:
    """Give the log probability that a standard normal lies in an interval, and its mean and variance there.

    The interval has this `width`, and reaches down from its upper end, `near`, which is the one nearer to 0. It is the
    tail below that end, less the tail below the other.
    """
    xp = namespace(near, width)
    middle = near - width / 2
    is_narrow = width * (1 + xp.abs(middle)) < 2 * _NARROW
    span = xp.where(is_narrow, 1.0, width)
    log_near, near_distance, near_gap, near_variance = _below(near)
    log_far, _, far_gap, far_variance = _below(near - span)
    apart = span + far_gap - near_gap  # the distance between the two tails' means
    # Far out, the two logarithms are too large to be subtracted.
    far_log_ratio = span * (near - span / 2) - xp.log1p(apart / xp.maximum(near_distance, 1.0))
    log_ratio = xp.where(near < -_FAR_TAIL, far_log_ratio, log_far - log_near)
    share = -xp.expm1(log_ratio)
    odds = xp.exp(log_ratio) / share
    variance = near_variance + odds * (near_variance - far_variance - apart**2 / share)
    flat_variance = width**2 / 12
    flat_log_chance = xp.log(width) + _log_normal_density(middle) + flat_variance * (middle**2 - 1) / 2
    return (
        xp.where(is_narrow, flat_log_chance, log_near + xp.log(share)),
        xp.where(is_narrow, middle * (1 - flat_variance), odds * apart - near_distance),
        xp.where(is_narrow, flat_variance, xp.clip(variance, 0.0, 1.0)),
    )


@dataclasses.dataclass(frozen=True)
class RoundedNormal(Counts):
    """The count is the whole number nearest to the one whose level is η + spread · ε, for a standard normal ε.

    A count's level is its `root`-th root, in multiples of `unit`.
    """

    root: int = 2
    unit: float = 1.0
    upper: int | None = None

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf if self.upper is None else float(self.upper)

    def level(self, count: Elementwise) -> Elementwise:
        return (_root(count + _SHIFT, self.root) - _SHIFT ** (1 / self.root)) / self.unit

    def count_at(self, level: Elementwise) -> Elementwise:
        return namespace(level).maximum(self.unit * level + _SHIFT ** (1 / self.root), 0.0) ** self.root - _SHIFT

    def link(self, mean: Elementwise) -> Elementwise:
        """This is the η whose median is that count, which is near to the one whose mean is."""
        return self.level(mean)

    def _rounding_interval(
        self, count: Elementwise, eta: Elementwise, deviation: Elementwise
    ) -> tuple[Elementwise, Elementwise, Elementwise]:
        """Give `_interval` for the noise that rounds to this count. One in the upper tail is mirrored first."""
        xp = namespace(count, eta, deviation)
        positive = xp.maximum(count, 1.0)
        lower = (self.level(positive - 0.5) - eta) / deviation
        # The width is found directly, since for a large count it is a tiny difference of levels.
        start = positive - 0.5 + _SHIFT
        width = _root(start, self.root) * xp.expm1(xp.log1p(1 / start) / self.root) / (self.unit * deviation)

        is_zero = count == 0
        is_highest = count == self.mean_range[1]
        is_mirrored = is_highest | (~is_zero & (lower + width / 2 > 0))
        near = xp.where(is_mirrored, -lower, xp.where(is_zero, lower, lower + width))
        width = xp.where(is_zero | is_highest, _ENDLESS + xp.abs(near), width)
        log_chance, mean, variance = _interval(near, width)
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
        _, highest = self.mean_range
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
        unrounded = jnp.clip(self.count_at(level), *self.mean_range)
        if not smooth:
            return jnp.round(unrounded)
        below = jnp.floor(unrounded)
        deviation = self.spread / (self.level(below + 1) - self.level(below) + jnp.finfo(level.dtype).eps)
        ramp = jnp.minimum(_RAMP * deviation, 1.0)
        # Where the noise spans several counts, rounding changes nothing that matters, and it fades out.
        rounded = below + smooth_step(unrounded - below - 0.5, ramp)
        return rounded + ramp**2 * (unrounded - rounded)
