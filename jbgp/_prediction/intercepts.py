"""Learn a series' intercept as a normal, whose moments are matched after each response.

Precise responses, such as large counts, fix an intercept far more closely than any grid could follow.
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
from jbgp._response.interface import Response


class Belief(NamedTuple):
    """A normal distribution for something that a series keeps at every step."""

    mean: Any
    variance: Any

    def after(
        self,
        response: Response,
        value: Elementwise,
        trials: Elementwise,
        rest_of_eta: Elementwise,
        loading: Elementwise,
        rest_variance: Elementwise,
    ) -> "Belief":
        """Update it by a response whose η is `loading` times it, plus an independent normal, if it has trials."""
        eta_variance = rest_variance + loading**2 * self.variance
        evidence = response.evidence(value, rest_of_eta + loading * self.mean, eta_variance)
        deviation = smooth_root(eta_variance)
        reach = loading * self.variance / deviation
        mean = self.mean + reach * evidence.mean
        variance = self.variance * rest_variance / deviation**2 + reach**2 * evidence.variance
        return Belief(jnp.where(trials > 0, mean, self.mean), jnp.where(trials > 0, variance, self.variance))


def eta_given_earlier(
    latent: Latent, cells: Cells
) -> tuple[Float[Array, "rows steps slots"], Float[Array, "rows steps slots"]]:
    """Give the mean and the variance of each cell's η, given the earlier responses in its slot."""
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
