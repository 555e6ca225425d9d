"""The exact sum: carry the probabilities of a memory's listed states forward, in each scenario.

Each step's result is conditional on the responses that were observed before it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.along_steps import shifted
from jbgp._base.types import Array
from jbgp._memory.memory import Memory
from jbgp._memory.states import Tally, state_weights
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import Components, Scenarios
from jbgp._response.interface import Response
from jbgp._response.observed import Responses


def tally_history(history: Responses) -> Tally:
    """Tally one series for each row, on the axes that scenarios have."""
    return Tally.of(history.totals.mT[..., None], history.trials.mT[..., None])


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
    tally = tally_history(history)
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
