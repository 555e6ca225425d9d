"""What the responses that are counts have in common.

Their outcomes cannot be listed, so nothing sums over them. A count is instead a function of its η and of some uniform
noise. Random noise gives draws, an even spread of noise gives quantiles, and fixed noise gives paths that move
smoothly with the inputs. None of that costs more for large counts than for small ones.
"""

import abc
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.types import Array, Elementwise, Key
from jbgp._response.interface import Response
from jbgp._response.normal_mixture import Parts

NOISE_SIZE = 2
"""So many uniform numbers decide one count."""

Uniforms: TypeAlias = Float[Array, "*_ 2"]

QUANTILE_DRAWS = 4096
"""So many draws give the quantiles in each cell."""

_LARGEST_COUNT = 2.0**53
_LATTICE = 1 / 1.2207440846057596 ** np.arange(1, 4)  # These strides fill a cube evenly; the base solves x⁴ = x + 1.


def random_uniforms(key: Key, shape: tuple[int, ...]) -> Float[Array, "*shape 2"]:
    """Draw the noise for counts of this shape. It is never 0, whose normal score is infinite."""
    return jax.random.uniform(key, (*shape, NOISE_SIZE), minval=jnp.finfo(float).eps)


def smooth_step(excess: Elementwise, width: Elementwise) -> Elementwise:
    """Rise from 0 to 1 over this `width`, centred where the `excess` is 0, with no corner at either end."""
    share = jnp.clip(excess / width + 0.5, 0.0, 1.0)
    return share**2 * (3 - 2 * share)


class Evidence(NamedTuple):
    """What one count says about a normal η. The moments are those of η's standard score, given the count."""

    log_chance: Elementwise
    mean: Elementwise
    variance: Elementwise


class Counts(Response):
    """A response that is a whole number from 0 up. A cell holds one of them, or none."""

    is_count = True
    may_absorb = (0,)
    quadrature_nodes = 12  # A count's log density is close to quadratic in η.

    @property
    def possible_values(self) -> str:
        _, highest = self.mean_range
        return "whole numbers from 0 " + ("up" if highest == np.inf else f"to upper={highest:.0f}")

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    @abc.abstractmethod
    def level(self, count: Elementwise) -> Elementwise:
        """Put a count on the scale of η, with 0 at 0. This is how a model sees the counts in a series' past."""

    @abc.abstractmethod
    def count_at(self, level: Elementwise) -> Elementwise:
        """Give the count, which need not be whole, that has this `level`."""

    @abc.abstractmethod
    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        """Turn independent uniform numbers into a count.

        A `smooth` count passes gradually from each whole number to the next, and has nearly the same distribution.
        """

    @abc.abstractmethod
    def evidence(self, value: Elementwise, mean: Elementwise, variance: Elementwise) -> Evidence:
        """Weigh one response that has this value against a normal η."""

    def log_chance(self, value: Elementwise, mean: Elementwise, variance: Elementwise) -> Elementwise:
        """Give the log probability that one response has this value, for a normal η."""
        return self.evidence(value, mean, variance).log_chance

    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        return (values >= 0) & (values <= min(self.mean_range[1], _LARGEST_COUNT)) & (values == np.round(values))

    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        """Tell text, negative values, fractions and values above the limit apart, since each has its own remedy."""
        if isinstance(distinct[0], str) or not np.isfinite(distinct).all():
            return "Convert it to finite numbers, with NaN for missing"
        if distinct[0] < 0:
            return "Make any code for not observed NaN; if the values are changes, pass the counts themselves"
        if not all(value.is_integer() for value in distinct):
            return "Round it; for rates, pass the counts themselves with exposure=; or threshold it to 0 and 1"
        if distinct[-1] > _LARGEST_COUNT:
            return f"No count over {_LARGEST_COUNT:.0e} can be stored exactly, so correct it, or make it NaN"
        return "Raise upper, or correct those values"

    def first_eta(self, totals: Elementwise) -> Elementwise:
        """A count can be of any size, so its own link is the only safe place to begin."""
        return self.link(totals + 0.5)

    def draw(self, key: Key, eta: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
        return self.from_noise(eta, random_uniforms(key, eta.shape), smooth=False)

    def chance(self, value: Elementwise, mean: Elementwise, variance: Elementwise | None) -> Elementwise:
        if variance is None:
            return super().chance(value, mean, None)
        return jnp.exp(self.log_chance(value, mean, variance))

    def quantiles(
        self, levels: Float[Array, " q"], weight: Parts, mean: Parts, variance: Parts
    ) -> Float[Array, "*cells q"]:
        """Give quantiles of the count itself, from draws that cover the parts, η and the noise evenly."""
        order = np.arange(QUANTILE_DRAWS) + 0.5
        lattice = order[:, None] * _LATTICE % 1
        by_cell = jnp.vectorize(jnp.searchsorted, signature="(p),(j)->(j)")
        part = jnp.minimum(by_cell(weight.cumsum(axis=-1), order / QUANTILE_DRAWS), weight.shape[-1] - 1)
        response, mean, variance = jax.tree.map(lambda x: jnp.take_along_axis(x, part, -1), (self, mean, variance))
        eta = mean + jnp.sqrt(variance) * jax.scipy.special.ndtri(lattice[:, 0])
        ordered = jnp.sort(response.from_noise(eta, lattice[:, 1:], smooth=False), axis=-1, stable=False)
        inside = ordered[..., jnp.clip(jnp.floor(levels * QUANTILE_DRAWS).astype(int), 0, QUANTILE_DRAWS - 1)]
        lowest, highest = self.mean_range
        return jnp.where(levels <= 0, lowest, jnp.where(levels >= 1, highest, inside))
