"""The first way to predict: carry the probabilities of a memory's states forward, in each scenario.

Each step's result is conditional on the responses that were observed before it. If those settle the state, there is
one past to consider, and only the scenarios' weights can change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.along_steps import shifted
from jbgp._base.types import Array
from jbgp._data.cells import Cells
from jbgp._memory.interface import Memory
from jbgp._memory.recursion import state_weights
from jbgp._prediction.count_forecast import eta_given_earlier
from jbgp._prediction.latent import Latent
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import Components, Scenarios, known_past_scenarios
from jbgp._response.interface import Response, Tally
from jbgp._response.observed import Responses


def tally_history(history: Responses, response: Response) -> Tally:
    """Tally one series for each row, on the axes that scenarios have."""
    return response.tally(history.totals.mT[..., None], history.trials.mT[..., None])


def learnt_weights(log_scores: Components, prior: Float[Array, " #draws"]) -> Components:
    """Weigh the scenarios at each step by Bayes' rule, from the log scores that they had at the steps before."""
    so_far = jnp.moveaxis(jnp.cumsum(log_scores, axis=1), 1, -1)
    earlier = jnp.moveaxis(shifted(so_far, 1), -1, 1)
    return jax.nn.softmax(jnp.log(prior) + earlier, axis=-1)


def states_and_scores(
    mean: Components, variance: Components | None, history: Responses, memory: Memory
) -> tuple[Components, Components]:
    """Give each state's probability, and each response's log score, in each scenario.

    As in a fit, the first responses score nothing if they only set the state.
    """
    tally = tally_history(history, memory.response)
    chances = memory.response.chance(tally.values, mean, variance)
    weights = state_weights(chances, tally.counts, memory)
    log_scores = tally.log_score(jnp.sum(weights * chances, axis=3, keepdims=True))
    return weights, log_scores * (np.arange(history.steps) >= memory.skipped)[:, None, None]


def _merged(scenarios: Scenarios, weights: Components, response: Response) -> Mixture:
    """Give each state one normal, which has the mean and variance of η over the scenarios that lead to that state."""
    joint = (weights + jnp.finfo(weights.dtype).eps ** 2) * scenarios.prior
    of_state = joint.sum(axis=-1, keepdims=True)
    mean = jnp.sum(joint * scenarios.mean, axis=-1, keepdims=True) / of_state
    variance = jnp.sum(joint * (scenarios.mean - mean) ** 2, axis=-1, keepdims=True) / of_state
    return Mixture(of_state, mean, variance if scenarios.variance is None else variance + scenarios.variance, response)


def filter_states(scenarios: Scenarios, history: Responses, memory: Memory) -> Mixture:
    """Give the distribution of η at each step of one series for each row, given its `history` before that step."""
    rows, _, pasts, _ = scenarios.mean.shape
    if pasts == 1 and not scenarios.learnt:
        weights = scenarios.prior * jnp.ones((rows, 1, 1, 1))
    else:
        of_states, log_scores = states_and_scores(scenarios.mean, scenarios.variance, history, memory)
        if scenarios.merged:
            return _merged(scenarios, of_states, memory.response)
        weights = of_states * (learnt_weights(log_scores, scenarios.prior) if scenarios.learnt else scenarios.prior)
    assert scenarios.variance is not None
    return Mixture(weights, scenarios.mean, scenarios.variance, memory.response, scenarios.blur)


class Forecast(NamedTuple):
    """The one-step-ahead forecast of one response in each cell, and how well it scored the cell's responses."""

    mean: Float[Array, "rows steps slots"]
    variance: Float[Array, "rows steps slots"]
    log_score: Float[Array, "rows steps slots"]


def _forecast_counts(latent: Latent, cells: Cells) -> Forecast:
    """Forecast counts, whose η stays one normal however much is learnt of an intercept."""
    mean, variance = eta_given_earlier(latent, cells)
    moments = latent.response.moments(mean, variance)
    log_chances = latent.response.log_chance(cells.totals, mean, variance)
    return Forecast(moments.mean, moments.variance + moments.noise, jnp.where(cells.trials > 0, log_chances, 0.0))


def forecast_cells(latent: Latent, cells: Cells, intercepts: int) -> Forecast:
    """Filter series whose states are all known, which lets replicates be pooled.

    The third axis of η is the cells' slots. With a series effect each slot is one series, and unless they are counts,
    so many `intercepts` are tried for it.
    """
    response = latent.response
    if response.is_count:
        return _forecast_counts(latent, cells)
    scenarios = known_past_scenarios(latent, intercepts)
    assert scenarios.variance is not None
    tally = response.tally(cells.totals[..., None], cells.trials[..., None])
    chances = response.chance(tally.values, scenarios.mean, scenarios.variance)
    weights = learnt_weights(tally.log_score(chances), scenarios.prior) if scenarios.learnt else scenarios.prior
    chances = jnp.sum(weights * chances, axis=-1, keepdims=True)
    if response.outcome_count is None:
        moments = response.moments(scenarios.mean, scenarios.variance)
        mean = jnp.sum(weights * moments.mean, axis=-1, keepdims=True)
        variance = jnp.sum(weights * (moments.noise + moments.variance + (moments.mean - mean) ** 2), axis=-1)
    else:  # The chances of every outcome are at hand, and keep the accuracy of a tiny variance.
        mean = jnp.sum(tally.values * chances, axis=0)
        variance = jnp.sum((tally.values - mean) ** 2 * chances, axis=0)[..., 0]
    return Forecast(mean[..., 0], variance, tally.log_score(chances)[..., 0])
