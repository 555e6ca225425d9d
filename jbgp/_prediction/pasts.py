"""The pasts that a prediction considers: one for each of a memory's groups of states, at each step."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, Count, Pasts
from jbgp._data.covariates import Points
from jbgp._memory.interface import Memory
from jbgp._memory.recursion import mean_states
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._prediction.fixed_paths import typical_paths
from jbgp._response.observed import Responses

_SAMPLED_PASTS = 4
_SPREAD = 1.0  # This variance of η keeps some series in each group that the emulator's error could lead to.


def typical_states(
    emulator: Emulator, points: Points, history: Responses
) -> tuple[Float[Array, "rows steps groups"], Float[Array, "rows steps groups S"]]:
    """Give each group's probability and its mean state, for series that follow the emulator's mean and a `history`.

    The states serve every scenario, which differ only in how they weigh the groups.
    """
    memory = emulator.memory
    field = emulator.field
    fit = emulator.approximation
    inputs = points.inputs
    known = emulator.known_steps(history.steps, same_z=True)
    transient = pad_steps(field.transient.features(inputs) @ fit.weights[:known].T, history.steps)
    tally = memory.response.tally(history.successes.mT, history.trials.mT)

    def chances_after(step: Count, past: Float[Array, "rows groups L"]) -> Float[Array, "outcomes rows groups"]:
        effects = field.times_by_row(inputs, jnp.full(1, step, inputs.dtype), past[:, None], fit.shared[: field.rank])
        covariates = points.covariates[:, step % points.covariates.shape[1], None]
        design = emulator.terms.design(inputs[:, None], past, covariates, emulator.scaling)
        eta = design.predictor(fit.beta, effects[:, 0] + transient[:, step, None])
        return memory.response.chance(tally.values[:, 0], eta, jnp.full((), _SPREAD))

    groups = int(memory.group_count(history.steps))
    return mean_states(chances_after, tally.counts, groups, memory, like=(emulator, points))


def possible_pasts(emulator: Emulator, points: Points, history: Responses) -> Pasts:
    """Give the past of each group, for one series at each point. Listed states are the same everywhere."""
    memory = emulator.memory
    if memory.states is not None:
        return memory.every_past
    _, states = typical_states(emulator, points, history)
    return memory.features(states)


def pasts_to_consider(emulator: Emulator, points: Points, history: Responses, known: bool) -> Pasts:
    """Give the one past at each step if the states are `known`, and otherwise the `possible_pasts`."""
    return emulator.memory.pasts_along(history) if known else possible_pasts(emulator, points, history)


def usual_past_count(memory: Memory) -> int:
    """Count the `usual_pasts` at each step."""
    return _SAMPLED_PASTS if memory.states is None else len(memory.states)


def usual_pasts(emulator: Emulator, points: Points) -> Pasts:
    """Give a few pasts that stand for those of a new run, which is all that choosing runs needs.

    They are the listed states, or those of a few paths of counts, or else a systematic sample of the groups. Unless
    they are listed, all are equally likely.
    """
    memory = emulator.memory
    if memory.states is not None:
        return memory.every_past
    if memory.response.is_count:
        states = typical_paths(emulator, points, emulator.steps, _SAMPLED_PASTS).state
        return memory.features(states[:, :, 0].transpose(2, 0, 1, 3))
    weights, states = typical_states(emulator, points, Responses.unobserved(len(points.inputs), emulator.steps))
    levels = (np.arange(_SAMPLED_PASTS) + golden_sequence(emulator.steps)[:, None]) / _SAMPLED_PASTS
    groups = jnp.sum(jnp.cumsum(weights, axis=2)[:, :, None, :-1] < levels[..., None], axis=3)
    return memory.features(jnp.take_along_axis(states, groups[..., None], axis=2))
