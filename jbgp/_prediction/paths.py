"""The second way to predict: simulate series step by step, and feed each response back through the memory.

Observed responses are kept. A series that only continues its history needs nothing of the memory but `advance`. Three
things need its groups of states: a gap that later responses inform, an unknown start, and an intercept to be learnt.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.arithmetic import normal_grid
from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count, Key, Scalar
from jbgp._memory.recursion import look_back
from jbgp._prediction.filtering import states_and_scores, tally_history
from jbgp._prediction.scenarios import grid_size
from jbgp._prediction.surfaces import ByDraw, GroupByDraw, PastByDraw, RandomSurfaces
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

StateByDraw: TypeAlias = Float[Array, "draws rows S"]
ByStateAndDraw: TypeAlias = Float[Array, "rows states draws"]


def _in_each_group(
    eta_after: Callable[[PastByDraw, GroupByDraw], ByDraw], step: Count, surfaces: RandomSurfaces
) -> ByStateAndDraw:
    """Evaluate η as if every path were in each group in turn."""
    pasts = surfaces.pasts
    assert pasts is not None
    rows = len(surfaces.points.inputs)
    at_step = jnp.broadcast_to(jnp.asarray(pasts)[:, step % pasts.shape[1]], (rows, *pasts.shape[2:]))

    def in_group(group: Count) -> ByDraw:
        return eta_after(at_step[None, :, group], jnp.full((1, rows), group))

    return lax.map(in_group, jnp.arange(pasts.shape[2])).transpose(2, 0, 1)


def _draw_intercepts(surfaces: RandomSurfaces, start: StateByDraw, history: Responses, learn: bool) -> ByDraw | float:
    """Draw an intercept for each path: from its prior, or if it is to `learn`, given the history on that surface."""
    memory = surfaces.emulator.memory
    variance = surfaces.emulator.field.series_variance
    if variance is None:
        return 0.0
    if not learn:
        return jnp.sqrt(variance) * jax.random.normal(surfaces.keys.intercepts, start.shape[:2])

    def at_step(step: Count) -> ByStateAndDraw:
        return _in_each_group(functools.partial(surfaces.eta, step), step, surfaces)

    eta = lax.map(at_step, jnp.arange(history.steps)).swapaxes(0, 1)

    def log_likelihood(node: Scalar) -> ByDraw:
        _, log_scores = states_and_scores(lax.stop_gradient(eta + jnp.sqrt(variance) * node), None, history, memory)
        return log_scores.sum(axis=(1, 2)).T

    nodes, prior = normal_grid(grid_size(history.steps))
    node_key, jitter_key = jax.random.split(surfaces.keys.intercepts)
    chosen = jax.random.categorical(node_key, lax.map(log_likelihood, nodes) + np.log(prior)[:, None, None], axis=0)
    between_nodes = chosen + jax.random.uniform(jitter_key, chosen.shape) - 0.5
    return jnp.sqrt(variance) * (float(nodes[0]) + float(nodes[1] - nodes[0]) * between_nodes)


def _later_likelihoods(
    surfaces: RandomSurfaces, start: StateByDraw, intercepts: ByDraw | float, history: Responses
) -> tuple[ByStateAndDraw, Float[Array, "T rows states draws"]]:
    """Run the backward recursion on every surface.

    It gives the likelihood of the whole history in each first state. It also gives, for each step, the likelihood of
    the later responses in each state that the step may lead to.
    """
    memory = surfaces.emulator.memory
    draws, rows, _ = start.shape
    tally = tally_history(history, memory.response)

    def back(later: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        step, counts = cell
        eta = _in_each_group(lambda past, group: surfaces.eta(step, past, group) + intercepts, step, surfaces)
        return look_back(later, memory.response.chance(tally.values[:, 0], eta, None), counts, step, memory), later

    after_last = varying_like(jnp.ones((rows, int(memory.group_count(history.steps)), draws)), start)
    return lax.scan(back, after_last, (jnp.arange(history.steps), jnp.moveaxis(tally.counts, 2, 0)), reverse=True)


def _draw_first_groups(
    surfaces: RandomSurfaces, intercepts: ByDraw | float, likelihood: ByStateAndDraw | float
) -> GroupByDraw:
    """Draw each path's state from the long-run distribution of its surface, times the `likelihood` of its history."""
    memory = surfaces.emulator.memory
    mean = _in_each_group(lambda past, _: surfaces.mean_before_start(past) + intercepts, 0, surfaces)
    chances = memory.response.chance(memory.response.outcomes(3), mean, surfaces.variance_before_start[:, None, None])
    weights = likelihood * memory.first_weights(chances)
    return jax.random.categorical(surfaces.keys.first_state, jnp.log(weights), axis=1).T


def _draw_given_later(
    key: Key, eta: ByDraw, next_groups: Int[Array, "outcomes draws rows"], later: ByStateAndDraw, response: Response
) -> ByDraw:
    """Draw responses given the later ones too, whose likelihood in each next group is `later`."""
    likelihood = jnp.take_along_axis(later.transpose(1, 2, 0), next_groups, axis=0)
    at_least = lax.cumsum(likelihood * response.chance(response.outcomes(2), eta, None), axis=0, reverse=True)
    return jnp.sum(jax.random.uniform(key, eta.shape) * at_least[0] < at_least[1:], axis=0).astype(eta.dtype)


def simulate_paths(
    surfaces: RandomSurfaces, history: Responses, gaps: bool, learn: bool
) -> tuple[Float[Array, "T draws rows"], Float[Array, "T draws rows"]]:
    """Simulate one series at each input on each surface, and give its η and its responses.

    Args:
        surfaces: The draws of η.
        history: The responses to keep. Its length is that of the paths.
        gaps: Whether an observed response may follow a missing one, which it must then inform.
        learn: Whether the history informs the series' intercepts.
    """
    memory = surfaces.emulator.memory
    inputs = surfaces.points.inputs
    shape = (len(surfaces.beta), len(inputs), len(memory.start))
    start: Array = varying_like(jnp.broadcast_to(memory.start, shape), inputs, surfaces.draws)
    intercepts = _draw_intercepts(surfaces, start, history, learn)

    whole_likelihood, later = _later_likelihoods(surfaces, start, intercepts, history) if gaps else (1.0, None)
    pasts = surfaces.pasts
    first_group: Array = jnp.full(shape[:2], 0 if pasts is None else memory.first_group)
    if memory.stationary:
        first_group = _draw_first_groups(surfaces, intercepts, whole_likelihood)
        start = jnp.asarray(memory.states)[first_group]

    def advance(carry: tuple[Array, Array], cell: tuple[Any, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state, group = carry
        step, observed, trials, likelihood = cell
        eta = surfaces.eta(step, memory.features(state), group) + intercepts
        _, _, key = surfaces.keys.at(step)
        drawn = memory.response.draw(key, eta)
        if pasts is not None:
            successors = jnp.asarray(memory.successors(step, pasts.shape[2]), group.dtype)
            if gaps:
                drawn = _draw_given_later(key, eta, successors[:, group], likelihood, memory.response)
        response = jnp.where(trials > 0, observed, drawn)
        if pasts is not None:
            group = successors[response.astype(int), group]
        return (memory.advance(state, response), group), (eta, response)

    cells = jnp.arange(history.steps), history.totals[:, 0].T, history.trials[:, 0].T, later
    return lax.scan(advance, (start, varying_like(first_group, start)), cells)[1]
