"""The distribution of the last few responses, by recursion. Patterns are in the order of `lag_patterns`."""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array
from jbgp._data.past import Past
from jbgp._data.responses import Responses

LONGEST_RECURSION = 10
_BURN_IN = 200

Components: TypeAlias = Float[Array, "rows steps #pasts #draws"]


def check_recursion(order: int, cause: str, remedy: str) -> None:
    if order > LONGEST_RECURSION:
        raise ValueError(
            f"{cause}, so the result must average over 2**{order} pasts; the limit is a lag order of "
            f"{LONGEST_RECURSION}. {remedy}"
        )


def _advance(
    weight: Float[Array, "rows patterns *rest"],
    no: Float[Array, "rows patterns *#rest"],
    yes: Float[Array, "rows patterns *#rest"],
) -> Float[Array, "rows patterns *rest"]:
    """The new response becomes the lowest bit, and the oldest, the highest bit, is summed out."""
    joint = jnp.stack([weight * no, weight * yes], axis=2).reshape(len(weight), 2, *weight.shape[1:]).sum(axis=1)
    return joint / joint.sum(axis=1, keepdims=True)


def stationary_weights(probability: Float[Array, "rows patterns *rest"]) -> Float[Array, "rows patterns *rest"]:
    """The long-run probability of each pattern, given that of a 1 after each."""
    # The balance between runs of 0s and of 1s is the answer for one lag, and a start for more.
    floor = jnp.finfo(probability.dtype).eps
    up = probability[:, 0] + floor
    down = 1 - probability[:, -1] + floor
    start = jnp.zeros_like(probability).at[:, 0].set(down / (up + down)).at[:, -1].set(up / (up + down))
    if start.shape[1] == 2:
        return start
    return lax.fori_loop(0, _BURN_IN, lambda _, weight: _advance(weight, 1 - probability, probability), start)


def _outcomes(p: Array, ones: Array, seen: Array) -> tuple[Array, Array]:
    """The weights of a 0 and of a 1. An observed response rules the other out."""
    floor = jnp.finfo(p.dtype).eps
    return (
        jnp.where(seen > 0, (1 - ones) * jnp.maximum(1 - p, floor), 1 - p),
        jnp.where(seen > 0, ones * jnp.maximum(p, floor), p),
    )


def state_weights(
    probability: Float[Array, " rows #T patterns *#rest"],
    successes: Float[Array, "rows T 1 *#rest"],
    trials: Float[Array, "rows T 1 *#rest"],
    past: Past,
) -> Float[Array, "rows T patterns *#rest"]:
    """The probability of each lag pattern at each step, given the responses observed before it.

    `probability` is that of a 1 after each pattern. `successes` and `trials` are the series, with no trials where it
    is unobserved.
    """
    shape = jnp.broadcast_shapes(probability.shape, trials.shape)
    if shape[2] == 1:
        return jnp.ones(shape)

    def advance(weight: Any, step: tuple[Array, ...]) -> tuple[Any, Array]:
        return _advance(weight, *_outcomes(*step)), weight

    start = jnp.zeros((shape[0], *shape[2:]))
    start = start + stationary_weights(probability[:, 0]) if past.stationary else start.at[:, -int(past.before)].set(1)
    steps = tuple(array.swapaxes(0, 1) for array in (probability, successes, trials))
    return lax.scan(advance, varying_like(start, steps), steps)[1].swapaxes(0, 1)


def past_weights(probability: Components, history: Responses, past: Past) -> Components:
    return state_weights(probability, history.successes.mT[..., None], history.trials.mT[..., None], past)


def look_back(
    later: Float[Array, "rows patterns draws"],
    probability: Float[Array, "rows patterns draws"],
    successes: Float[Array, "rows 1 1"],
    trials: Float[Array, "rows 1 1"],
) -> Float[Array, "rows patterns draws"]:
    """How likely the observed responses from this step on are after each pattern, from the same for the next step."""
    no, yes = _outcomes(probability, successes, trials)
    joint = no * jnp.tile(later[:, 0::2], (1, 2, 1)) + yes * jnp.tile(later[:, 1::2], (1, 2, 1))
    return joint / joint.max(axis=1, keepdims=True)
