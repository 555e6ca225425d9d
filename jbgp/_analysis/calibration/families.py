"""The families of an observation's noise, on NumPyro's distributions."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from jbgp._base.types import Array, Elementwise
from jbgp._response.observed import Responses

_STRAY = 0.01  # the chance that is granted to each unit of a report that nothing else can explain


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The distribution of a report, given the simulator's total and the parameters, of which `share` is always one."""

    distribution: Callable[..., distributions.Distribution]
    # For each other parameter, its prior given the standard deviation of the field's values.
    default_priors: Mapping[str, Callable[[float], distributions.Distribution]] = dataclasses.field(
        default_factory=dict
    )
    is_of_counts: bool = False
    least: float = -math.inf  # of a report
    largest_share: float = math.inf

    def largest(self, name: str) -> float:
        """Give the upper limit of a parameter. They are all positive."""
        return self.largest_share if name == "share" else math.inf

    def priors_for(self, field: Responses) -> dict[str, distributions.Distribution]:
        """Give the default priors for these field series."""
        scale = float(field.totals[field.trials > 0].std()) or 1.0
        return {name: prior(scale) for name, prior in self.default_priors.items()}

    def log_density(self, parameters: Mapping[str, Array], report: Elementwise, total: Elementwise) -> Elementwise:
        """Give a report's log density. One that is impossible, as is a case when there was none, is only unlikely.

        A filter then always has a particle left, and favours those that come nearest.
        """
        exact = self.distribution(total, **parameters).log_prob(report)
        unexplained = jnp.ceil(jnp.abs(report - parameters["share"] * total))
        return jnp.where(jnp.isfinite(exact), exact, math.log(_STRAY) * unexplained)


def _poisson(total: Array, share: Array) -> distributions.Distribution:
    return distributions.Poisson(share * total)


def _negative_binomial(total: Array, share: Array, size: Array) -> distributions.Distribution:
    return distributions.NegativeBinomial2(share * total, size)


def _binomial(total: Array, share: Array) -> distributions.Distribution:
    """A delay splits cases between steps, so the total is rounded."""
    return distributions.Binomial(jnp.round(total).astype(int), share)


def _normal(total: Array, share: Array, sd: Array) -> distributions.Distribution:
    return distributions.Normal(share * total, sd)


def _lognormal(total: Array, share: Array, sd: Array) -> distributions.Distribution:
    """It is the mean, and not the median, that has the expected value."""
    return distributions.LogNormal(jnp.log(share * total) - sd**2 / 2, sd)


def _flipped(total: Array, share: Array, flip: Array) -> distributions.Distribution:
    """Each of two outcomes is taken for the other with the chance `flip`."""
    return distributions.Bernoulli(flip + (1 - 2 * flip) * share * total)


def _around(median: float, sd_of_log: float) -> distributions.Distribution:
    return distributions.LogNormal(math.log(median), sd_of_log)


FAMILIES = {
    "poisson": Family(_poisson, is_of_counts=True, least=0.0),
    "negative_binomial": Family(
        _negative_binomial, {"size": lambda _: _around(30.0, 2.0)}, is_of_counts=True, least=0.0
    ),
    "binomial": Family(_binomial, is_of_counts=True, least=0.0, largest_share=1.0),
    "normal": Family(_normal, {"sd": lambda scale: _around(scale / 5, 1.2)}),
    "lognormal": Family(_lognormal, {"sd": lambda _: _around(0.2, 1.2)}, least=0.0),
}
FLIPPED = Family(_flipped, {"flip": lambda _: distributions.Uniform(0.0, 0.25)}, is_of_counts=True, least=0.0)


@functools.lru_cache(maxsize=16)  # The same function then finds its compiled programs again.
def family_of_function(function: Callable[[Any], distributions.Distribution]) -> Family:
    """Check a user's function from the expected value to a distribution, and give its family."""
    is_discrete = []

    def check(expected: Array) -> None:
        found = function(expected)
        if not isinstance(found, distributions.Distribution) or found.shape() != expected.shape:
            raise TypeError(
                f"noise gave {found!r} for expected values of shape {expected.shape}. Return a NumPyro distribution "
                "of one value for each, as in lambda mean: dist.Normal(mean, 2.0)."
            )
        is_discrete.append(found.is_discrete)

    jax.eval_shape(check, np.ones((2, 3), np.float32))
    return Family(lambda total, share: function(share * total), is_of_counts=is_discrete[0])
