"""The distribution of the last few responses, by forward recursion."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array

LONGEST_RECURSION = 10


def check_recursion(order: int, cause: str, remedy: str) -> None:
    if order > LONGEST_RECURSION:
        raise ValueError(
            f"{cause}, so the result must average over 2**{order} pasts; the limit is a lag order of "
            f"{LONGEST_RECURSION}. {remedy}"
        )


def state_weights(
    probability: Float[Array, " rows #T patterns *#rest"],
    successes: Float[Array, "rows T 1 *#rest"],
    trials: Float[Array, "rows T 1 *#rest"],
) -> Float[Array, "rows T patterns *#rest"]:
    """The probability of each lag pattern at each step, given the responses observed before it.

    `probability` is that of a 1 after each pattern, in the order of `lag_patterns`.
    `successes` and `trials` are the series, with no trials where it is unobserved.
    """
    shape = jnp.broadcast_shapes(probability.shape, trials.shape)
    rows, _, patterns, *rest = shape
    if patterns == 1:
        return jnp.ones(shape)
    floor = jnp.finfo(probability.dtype).eps

    def advance(weight: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        p, ones, seen = step
        no = jnp.where(seen > 0, (1 - ones) * jnp.maximum(1 - p, floor), 1 - p)
        yes = jnp.where(seen > 0, ones * jnp.maximum(p, floor), p)
        # The new response becomes the lowest bit, and the oldest, the highest bit, is summed out.
        joint = jnp.stack([weight * no, weight * yes], axis=2).reshape(rows, 2, patterns, *rest).sum(axis=1)
        return joint / joint.sum(axis=1, keepdims=True), weight

    start = jnp.zeros((rows, patterns, *rest)).at[:, 0].set(1.0)
    steps = tuple(array.swapaxes(0, 1) for array in (probability, successes, trials))
    return lax.scan(advance, varying_like(start, steps), steps)[1].swapaxes(0, 1)
