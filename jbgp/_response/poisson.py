"""The Poisson and the negative binomial responses, with the log link. These are the paper's model for counts.

Each log density is written as its value at μ = y, less a deviance. The usual form is a small difference of terms that
grow with the count, which rounding would ruin for counts in the millions, or for a very large size.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import ndtri

from jbgp._base.arithmetic import smooth_step
from jbgp._base.precision import namespace, special_functions
from jbgp._base.types import Elementwise, Scalar
from jbgp._response.domains.counts import Counts
from jbgp._response.interface import Moments, Response, Uniforms

_LARGEST_ETA = 40.0  # No count is so large, and the square of this mean still fits in float32.
_SERIES_FROM = 10.0  # From here on, three terms of Stirling's series are right to 1e-10.
_EXACT_COUNTS = 16  # Larger counts are drawn by an expansion, which is then right to about 0.01 of a count.
_GAMMA_GRID = 2048


def _stirling_error(x: Elementwise) -> Elementwise:
    """Give log Γ(x) less Stirling's approximation, (x − ½) log x − x + ½ log 2π."""
    xp = namespace(x)
    inverse = 1 / xp.maximum(x, _SERIES_FROM)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    small = xp.where(x < _SERIES_FROM, x, 1.0)
    exact = special_functions(x).gammaln(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    return xp.where(x < _SERIES_FROM, exact, series)


def _poisson_from_noise(mean: Elementwise, uniform: Elementwise, smooth: bool) -> Elementwise:
    """Invert the Poisson distribution function: term by term for small counts, and by Cornish and Fisher beyond."""
    tiny = jnp.finfo(mean.dtype).eps
    chance = jnp.exp(-mean)
    at_most = chance
    count = jnp.zeros(())
    for value in range(1, _EXACT_COUNTS + 1):
        excess = uniform - at_most
        is_reached = smooth_step(excess, at_most * (1 - at_most) + tiny) if smooth else excess > 0
        count += is_reached
        chance = chance * mean / value
        at_most = jnp.minimum(at_most + chance, 1.0)
    z = ndtri(uniform)
    root = jnp.sqrt(jnp.maximum(mean, 1.0))
    large = mean + root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root)
    whole = large - 0.5 if smooth else jnp.floor(large)
    return count + is_reached * jnp.maximum(whole - _EXACT_COUNTS, 0.0)


def _gamma_quantile(size: Scalar, uniform: Elementwise) -> Elementwise:
    """Give quantiles of the gamma distribution that has this shape and a mean of 1.

    They come from a table of its logarithm's density, whose cost does not depend on the shape. The table's nodes
    crowd near the mode, since a small shape gives that density a very long lower tail.
    """
    reach = 7 / jnp.sqrt(size) + 20 / size
    logs = jnp.sinh(jnp.linspace(-jnp.arcsinh(reach), jnp.arcsinh(jnp.log1p(reach)), _GAMMA_GRID))
    middles = (logs[1:] + logs[:-1]) / 2
    mass = jnp.diff(logs) * jnp.exp(size * (middles - jnp.expm1(middles)))
    at_most = jnp.pad(jnp.cumsum(mass), (1, 0))
    return jnp.exp(jnp.interp(uniform, at_most / at_most[-1], logs))


class Poisson(Response):
    """A count whose variance is its mean."""

    domain = Counts()
    keywords = ("exposure",)

    def __str__(self) -> str:
        return "Poisson, with the log link"

    def mean(self, eta: Elementwise) -> Elementwise:
        xp = namespace(eta)
        return xp.exp(xp.minimum(eta, _LARGEST_ETA))

    def link(self, mean: Elementwise) -> Elementwise:
        return namespace(mean).log(mean)

    def level(self, value: Elementwise) -> Elementwise:
        return namespace(value).log1p(value)

    def log_density(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        xp = namespace(totals, trials, eta)
        count = xp.maximum(totals, 1.0)
        log_ratio = xp.minimum(eta, _LARGEST_ETA) - xp.log(count)
        best = -xp.log(2 * math.pi * count) / 2 - _stirling_error(count)
        return trials * xp.where(totals > 0, best + count * (log_ratio - xp.expm1(log_ratio)), -self.mean(eta))

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """These are y − μ and μ."""
        weight = trials * self.mean(eta)
        return totals - weight, weight

    def _noise(self, mean: Elementwise, variance: Elementwise) -> Elementwise:
        """Give E[Var(y | η)], from the mean and the variance of μ."""
        return mean

    def moments(self, mean: Elementwise, variance: Elementwise) -> Moments:
        """These are the moments of a log-normal μ."""
        expected = self.mean(mean + variance / 2)
        spread = expected**2 * jnp.expm1(jnp.minimum(variance, _LARGEST_ETA))
        return Moments(expected, spread, slope=expected, noise=self._noise(expected, spread))

    def attenuation(self, variance: Elementwise) -> Elementwise:
        """Far from the data a weight grows as exp(V / 2), so a large V must move the mean only as its root does."""
        xp = namespace(variance)
        return xp.sqrt(1 + xp.abs(variance) / 2)

    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        return _poisson_from_noise(self.mean(eta), uniforms[..., 0], smooth)


class NegativeBinomial(Poisson):
    """A Poisson count whose mean is multiplied by gamma noise. Its variance is μ + μ² / size.

    Its `spread` is that size, which is the same in every cell.
    """

    spread_form = "constant"

    @property
    def noise_size(self) -> int:
        return 2

    def __str__(self) -> str:
        return "negative binomial, with the log link"

    def log_density(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        xp = namespace(self, totals, trials, eta)
        size = self.spread
        count = xp.maximum(totals, 1.0)
        log_ratio = xp.minimum(eta, _LARGEST_ETA) - xp.log(count)
        best = -(xp.log(2 * math.pi * count) + xp.log1p(count / size)) / 2
        best += _stirling_error(count + size) - _stirling_error(size) - _stirling_error(count)

        # This is log((size + μ) / (size + y)). Each of its two forms is accurate where the other is not.
        change = count * xp.expm1(log_ratio) / (size + count)
        far_below = xp.log((size + self.mean(eta)) / (size + count))
        log_growth = xp.where(change > -0.5, xp.log1p(xp.maximum(change, -0.5)), far_below)
        of_zero = -size * xp.log1p(self.mean(eta) / size)
        return trials * xp.where(totals > 0, best + count * log_ratio - (size + count) * log_growth, of_zero)

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """The weight is the observed curvature, as Laplace's method needs, and not the expected one."""
        mean = self.mean(eta)
        inflation = 1 + mean / self.spread
        score = (totals - trials * mean) / inflation
        weight = mean / inflation * (trials + totals / self.spread) / inflation
        return score, weight

    def _noise(self, mean: Elementwise, variance: Elementwise) -> Elementwise:
        return mean + (mean**2 + variance) / self.spread

    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        factor = _gamma_quantile(jnp.max(self.spread), uniforms[..., 1])
        return _poisson_from_noise(self.mean(eta) * factor, uniforms[..., 0], smooth)
