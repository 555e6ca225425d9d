"""The pasts that a prediction considers: one for each of a memory's groups of states, at each step."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, Count, Pasts
from jbgp._data.covariates import Points
from jbgp._memory.interface import Memory
from jbgp._memory.recursion import Groups, mean_states
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.fixed_paths import typical_paths
from jbgp._prediction.fixed_unknowns import gaussian_unknowns
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

_SAMPLED_PASTS = 4
_PAIRS = 8  # of surfaces; they keep some series in each group that the emulator's error could lead to


def _intercepts(emulator: Emulator) -> Float[Array, " draws"] | float:
    """Give each surface one of some evenly spaced quantiles of any series effect, scaled to its variance."""
    if emulator.field.series_variance is None:
        return 0.0
    quantiles = ndtri(0.5 + (np.arange(_PAIRS) + 0.5) / (2 * _PAIRS))
    return jnp.sqrt(emulator.field.series_variance / np.mean(quantiles**2)) * np.concatenate([quantiles, -quantiles])


def typical_groups(emulator: Emulator, points: Points, history: Responses) -> Groups:
    """Gather in groups the series that follow a `history`, on a few fixed surfaces.

    The groups' states serve every scenario of a prediction, which differ only in how they weigh the groups.
    """
    memory = emulator.memory
    field = emulator.field
    inputs = points.inputs
    known = emulator.known_steps(history.steps, same_z=True)
    unknowns = gaussian_unknowns(emulator, points, history.steps, known, _PAIRS)
    v, beta = jnp.split(unknowns.shared.T, [field.rank])
    beside_effects = unknowns.drawn_transient() + _intercepts(emulator)
    tally = memory.response.tally(history.totals.mT, history.trials.mT)

    def chances_after(step: Count, past: Float[Array, "rows groups L"]) -> Float[Array, "outcomes rows groups draws"]:
        effects = field.times_by_row(inputs, jnp.full(1, step, inputs.dtype), past[:, None], v)
        covariates = points.covariates[:, step % points.covariates.shape[1], None]
        design = emulator.terms.design(inputs[:, None], past, covariates, emulator.scaling)
        eta = design.predictor(beta, effects[:, 0] + beside_effects[:, step, None])
        return memory.response.chance(tally.values, eta, None)

    return mean_states(chances_after, tally.counts, 2 * _PAIRS, memory, like=(emulator, points))


def group_scratch(fitted: Fitted, steps: int) -> int:
    """Estimate how many numbers `typical_groups` holds for each input."""
    approximation = fitted.approximation
    by_group = fitted.training.memory.group_count(steps) * (approximation.field.rank + 8 * 2 * _PAIRS)
    return int(by_group) + steps * sum(approximation.coupling.shape[1:])


def possible_pasts(emulator: Emulator, points: Points, history: Responses) -> Pasts:
    """Give the past of each group, for one series at each point. Listed states are the same everywhere."""
    memory = emulator.memory
    if memory.states is not None:
        return memory.every_past
    return memory.features(typical_groups(emulator, points, history).states)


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
    weights, states, _ = typical_groups(emulator, points, Responses.unobserved(len(points.inputs), emulator.steps))
    levels = (np.arange(_SAMPLED_PASTS) + golden_sequence(emulator.steps)[:, None]) / _SAMPLED_PASTS
    groups = jnp.sum(jnp.cumsum(weights, axis=2)[:, :, None, :-1] < levels[..., None], axis=3)
    return memory.features(jnp.take_along_axis(states, groups[..., None], axis=2))
