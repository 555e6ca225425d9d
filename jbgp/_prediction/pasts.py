"""A few pasts that stand for those of a new run, which is all that choosing runs needs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, Pasts
from jbgp._data.covariates import Points
from jbgp._memory.memory import Memory
from jbgp._memory.states import every_past, require_few
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._response.observed import Responses

SAMPLED_PASTS = 4
TYPICAL = Plan(paths=32)


def systematic_sample(weights: Float[Array, "rows steps pasts"]) -> Int[Array, "rows steps 4"]:
    """Choose a few of each cell's pasts, each about as often as its weight says. The weights add up to 1."""
    levels = (np.arange(SAMPLED_PASTS) + golden_sequence(weights.shape[1])[:, None]) / SAMPLED_PASTS
    return jnp.sum(jnp.cumsum(weights, axis=2)[:, :, None, :-1] < levels[..., None], axis=3)


def typical_states(
    emulator: Emulator, points: Points, steps: int
) -> tuple[Float[Array, "rows {steps} pasts S"], Float[Array, "rows {steps} pasts"]]:
    """Give some states that a new series may be in at each step, and their probabilities."""
    unobserved = Responses.unobserved(len(points.inputs), steps)
    return TYPICAL.run(emulator.at_centre(), None, points, unobserved, averages.states)


def usual_past_count(memory: Memory) -> int:
    """Count the `usual_pasts` at each step."""
    return SAMPLED_PASTS if memory.state_count == np.inf else require_few(memory.state_count)


def usual_pasts(emulator: Emulator, points: Points) -> Pasts:
    """Give the listed states, or else a sample of the typical ones, which are then all equally likely."""
    memory = emulator.memory
    if memory.state_count < np.inf:
        return every_past(memory.order)
    states, weights = typical_states(emulator, points, emulator.steps)
    return memory.features(jnp.take_along_axis(states, systematic_sample(weights)[..., None], axis=2))
