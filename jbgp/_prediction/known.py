"""One-step forecasts of cells whose pasts are known. All that is then left to learn from a series is its intercept."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._memory.states import Tally
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.filtering import learnt_weights
from jbgp._prediction.intercepts import eta_given_earlier
from jbgp._prediction.latent import Latent
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import Scenarios, known_past_scenarios, sampled_eta, sampled_scenarios
from jbgp._response.interface import Response
from jbgp._sampling.posterior import Draws


class Forecast(NamedTuple):
    """The one-step-ahead forecast of one response in each cell, and how well it scored the cell's responses."""

    mean: Float[Array, "rows steps slots"]
    variance: Float[Array, "rows steps slots"]
    log_score: Float[Array, "rows steps slots"]


def _weighed(scenarios: Scenarios, cells: Cells, response: Response) -> Mixture:
    """Weigh the scenarios at each step by the earlier responses of its slot, if those say anything about them."""
    assert scenarios.variance is not None
    weights = scenarios.prior * jnp.ones((len(scenarios.mean), 1, 1, 1))
    if scenarios.learnt:
        responses = cells.totals[..., None], cells.trials[..., None]
        weights = learnt_weights(response.log_score(*responses, scenarios.mean, scenarios.variance), scenarios.prior)
    return Mixture(weights, scenarios.mean, scenarios.variance, response, scenarios.blur)


def known_mixture(latent: Latent, cells: Cells, intercepts: int) -> Mixture:
    """Give η in each cell under the Gaussian approximation. With a series effect, each slot is one series.

    Two outcomes leave a series' intercept far from normal, so several values are tried: `intercepts` says how many.
    """
    response = latent.response.with_last_axis()
    if response.domain.outcomes:
        return _weighed(known_past_scenarios(latent, intercepts), cells, response)
    mean, variance = eta_given_earlier(latent, cells)
    return _weighed(Scenarios.equally_likely(mean[..., None], variance[..., None]), cells, response)


def sampled_mixture(emulator: Emulator, draws: Draws, points: Points, cells: Cells) -> Mixture:
    """Give the same under a posterior's draws."""
    steps = cells.trials.shape[1]
    scenarios = sampled_scenarios(emulator.field, *sampled_eta(emulator, draws, points, cells.past, steps))
    return _weighed(scenarios, cells, emulator.response_by_row(points, steps, cells.past).with_last_axis())


def forecast_cells(latent: Latent, cells: Cells, intercepts: int) -> Forecast:
    """Forecast the cells, whose replicates may be pooled, from the `known_mixture`."""
    mixture = known_mixture(latent, cells, intercepts)
    response = latent.response
    if response.domain.outcomes:  # The chances of both keep the accuracy of a tiny variance.
        tally = Tally.of(cells.totals, cells.trials)
        chances = jnp.sum(mixture.weight * response.chance(tally.values[..., None], mixture.mean, mixture.variance), -1)
        return Forecast(chances[1], chances.prod(axis=0), tally.log_score(chances))
    normal = mixture.mean[..., 0], mixture.variance[..., 0]
    moments = response.moments(*normal)
    return Forecast(
        moments.mean, moments.variance + moments.noise, response.log_score(cells.totals, cells.trials, *normal)
    )
