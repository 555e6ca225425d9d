"""Forecast counts one step ahead, where their pasts are known.

All that is then left to learn from a series is its intercept. Large counts fix that far more closely than any grid
could follow, so it is kept as a normal, whose moments are matched after each count.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Elementwise
from jbgp._data.cells import Cells
from jbgp._prediction.latent import Latent
from jbgp._response.counts import Counts


class Belief(NamedTuple):
    """A normal distribution for something that a series keeps at every step."""

    mean: Any
    variance: Any

    def after(
        self,
        response: Counts,
        count: Elementwise,
        trials: Elementwise,
        rest_of_eta: Elementwise,
        loading: Elementwise,
        rest_variance: Elementwise,
    ) -> "Belief":
        """Update it by a count whose η is `loading` times it, plus an independent normal. No trials change nothing."""
        eta_variance = rest_variance + loading**2 * self.variance
        evidence = response.evidence(count, rest_of_eta + loading * self.mean, eta_variance)
        deviation = smooth_root(eta_variance)
        reach = loading * self.variance / deviation
        mean = self.mean + reach * evidence.mean
        variance = self.variance * rest_variance / deviation**2 + reach**2 * evidence.variance
        return Belief(jnp.where(trials > 0, mean, self.mean), jnp.where(trials > 0, variance, self.variance))


def eta_given_earlier(
    latent: Latent, cells: Cells
) -> tuple[Float[Array, "rows steps slots"], Float[Array, "rows steps slots"]]:
    """Give the mean and the variance of each cell's η, given the earlier counts in its slot."""
    series = latent.series
    if series is None:
        return latent.mean, latent.variance

    def learn(belief: Belief, cell: tuple[Any, ...]) -> tuple[Belief, Belief]:
        return belief.after(*cell), belief

    parts = latent.response, cells.totals, cells.trials, latent.mean, series.loading, series.rest
    by_step = jax.tree.map(lambda part: jnp.broadcast_to(part, cells.trials.shape).swapaxes(0, 1), parts)
    prior = Belief(jnp.zeros_like(by_step[1][0]), jnp.ones_like(by_step[1][0]))
    mean, variance = (part.swapaxes(0, 1) for part in lax.scan(learn, varying_like(prior, by_step), by_step)[1])
    return latent.mean + series.loading * mean, series.rest + series.loading**2 * variance
