"""The forward and backward recursions over a memory's states, as in a hidden Markov model.

Both take the `chances` of each outcome in each state, and the `counts` of each outcome that was observed, which are
all 0 where the response is missing. The outcomes are the first axis of each.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array
from jbgp._memory.interface import Memory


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

    def advance(weights: Any, step: tuple[Array, ...]) -> tuple[Any, Array]:
        others, observed = step
        every = jnp.concatenate([1 - others.sum(axis=0, keepdims=True), others])
        merged = memory.merge(weights * _possible(every, observed))
        return merged / merged.sum(axis=1, keepdims=True), weights

    first = jnp.broadcast_to(memory.first_weights(chances[:, :, 0]), (rows, *rest))
    # The first outcome's chance follows from the others', so it is never stored. That halves the time to predict.
    by_step = jnp.moveaxis(chances[1:], 2, 0), jnp.moveaxis(counts, 2, 0)
    _, weights = lax.scan(advance, varying_like(first, by_step), by_step)
    return weights.swapaxes(0, 1)


def look_back(
    later: Float[Array, "rows states draws"],
    chances: Float[Array, "outcomes rows states draws"],
    counts: Float[Array, "outcomes rows 1 1"],
    memory: Memory,
) -> Float[Array, "rows states draws"]:
    """Give how likely the responses from this step on are in each state, from the same for the next step.

    Only ratios between the states matter, so the largest is scaled to 1.
    """
    likelihood = jnp.sum(_possible(chances, counts) * memory.following(later), axis=0)
    return likelihood / likelihood.max(axis=1, keepdims=True)
