"""The forward and backward recursions over a memory's groups of states, as in a hidden Markov model.

Both take the `chances` of each outcome in each state, and the `counts` of each outcome that was observed, which are
all 0 where the response is missing. The outcomes are the first axis of each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count
from jbgp._memory.interface import Memory

_EMPTY = 1e-9  # A group with less probability than this counts as empty.


def _possible(chances: Float[Array, " outcomes *_"], counts: Float[Array, " outcomes *counted"]) -> Array:
    """Give the weight of each outcome. An observed response rules the others out, and is never itself impossible."""
    is_observed = counts.sum(axis=0) > 0
    return jnp.where(is_observed, counts * jnp.maximum(chances, jnp.finfo(chances.dtype).eps), chances)


def state_weights(
    chances: Float[Array, " outcomes rows T states *#rest"],
    counts: Float[Array, " outcomes #rows T 1 *#rest"],
    memory: Memory,
) -> Float[Array, "rows T states *#rest"]:
    """Give the probability of each state at each step, given the responses that were observed before it."""
    _, rows, steps, *rest = jnp.broadcast_shapes(chances.shape, counts.shape)
    if chances.shape[3] == 1:
        return jnp.ones((rows, steps, *rest))

    def advance(weights: Any, cell: tuple[Array, ...]) -> tuple[Any, Array]:
        step, others, observed = cell
        every = jnp.concatenate([1 - others.sum(axis=0, keepdims=True), others])
        merged = memory.merge(weights * _possible(every, observed), step)
        return merged / merged.sum(axis=1, keepdims=True), weights

    first = jnp.broadcast_to(memory.first_weights(chances[:, :, 0]), (rows, *rest))
    # The first outcome's chance follows from the others', so it is never stored. That halves the time to predict.
    by_step = jnp.arange(steps), jnp.moveaxis(chances[1:], 2, 0), jnp.moveaxis(counts, 2, 0)
    _, weights = lax.scan(advance, varying_like(first, by_step), by_step)
    return weights.swapaxes(0, 1)


class Groups(NamedTuple):
    """Series at each step, gathered in a memory's groups."""

    weights: Float[Array, "rows T groups"]  # the probability of each group
    states: Float[Array, "rows T groups S"]  # the mean state of the series that are in it
    response: Float[Array, "rows T"]  # the mean response of them all


def mean_states(
    chances_after: Callable[[Count, Float[Array, "rows groups L"]], Float[Array, "outcomes rows groups draws"]],
    counts: Float[Array, "outcomes rows T 1"],
    draws: int,
    memory: Memory,
    like: Any,
) -> Groups:
    """Follow series on so many equally likely `draws` of a surface, and average over those.

    A group's mean state stands for all of it in every draw: `chances_after(step, past)` is asked about its features
    alone. An empty group gets the mean of all the series. `like` is whatever that function reads, which may be traced.
    """
    _, rows, steps, _ = counts.shape
    groups = int(memory.group_count(steps))
    outcomes = memory.response.outcomes(2)

    def advance(carry: tuple[Any, Any], cell: tuple[Array, Array]) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        weights, states = carry
        step, observed = cell
        by_draw = weights * _possible(chances_after(step, memory.features(states)), observed[..., None])
        following = memory.merge(by_draw, step)
        scale = 1 / following.sum(axis=1, keepdims=True)
        joint = jnp.mean(by_draw * scale, axis=3)
        advanced = jax.vmap(lambda y: memory.advance(states, y + jnp.zeros((rows, groups))))(outcomes)
        totals = memory.merge(joint[..., None] * advanced, step)
        shares = memory.merge(joint, step)
        means = (totals + _EMPTY * totals.sum(axis=1, keepdims=True)) / (shares + _EMPTY)[..., None]
        return (following * scale, means), (weights.mean(axis=2), states, jnp.sum(outcomes * joint, axis=(0, 2)))

    first_weights = jnp.zeros((rows, groups, draws)).at[:, memory.first_group].set(1.0)
    first_states = jnp.broadcast_to(memory.start, (rows, groups, len(memory.start)))
    first = varying_like((first_weights, first_states), counts, like)
    _, by_step = lax.scan(advance, first, (jnp.arange(steps), jnp.moveaxis(counts, 2, 0)))
    return Groups(*(part.swapaxes(0, 1) for part in by_step))


def look_back(
    later: Float[Array, "rows states draws"],
    chances: Float[Array, "outcomes rows states draws"],
    counts: Float[Array, "outcomes rows 1 1"],
    step: Count,
    memory: Memory,
) -> Float[Array, "rows states draws"]:
    """Give how likely the responses from this step on are in each state, from the same for the next step.

    Only ratios between the states matter, so the largest is scaled to 1.
    """
    likelihood = jnp.sum(_possible(chances, counts) * memory.following(later, step), axis=0)
    return likelihood / likelihood.max(axis=1, keepdims=True)
