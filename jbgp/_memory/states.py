"""The exact sum over a few lags of a response with two outcomes, as in a hidden Markov model.

The states are listed, each at the position whose binary digits are its responses, with the newest as the lowest digit.
The `chances` of the two outcomes lie along a first axis. So do the `counts` of those that were observed, which are both
0 where the response is missing.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count
from jbgp._memory.memory import Memory

MOST_STATES = 1024
"""The most states that a prediction will average over."""

_BURN_IN = 200  # So many steps bring a chain close to its long-run distribution.

ByState: TypeAlias = Float[Array, "rows states *rest"]
ByOutcome: TypeAlias = Float[Array, "2 rows states *rest"]


class Tally(NamedTuple):
    """The responses of each cell, as the two `values` along a new first axis and the `counts` of each."""

    values: Float[Array, " 2 *#cells"]
    counts: Float[Array, " 2 *cells"]

    @classmethod
    def of(cls, totals: Float[Array, "*cells"], trials: Float[Array, "*cells"]) -> "Tally":
        return cls(jnp.arange(2.0).reshape(-1, *[1] * totals.ndim), jnp.stack([trials - totals, totals]))

    def log_score(self, chances: Float[Array, " 2 *_"]) -> Float[Array, "..."]:
        """Give the log probability of each cell's responses, if the values have these predictive chances."""
        return jnp.sum(self.counts * jnp.log(jnp.maximum(chances, jnp.finfo(chances.dtype).tiny)), axis=0)


def require_few(count: float) -> int:
    """Give a number of pasts to average over, or refuse it if it is too many."""
    if count > MOST_STATES:
        raise ValueError(
            f"model has so many lags that it must average over {count:.0f} pasts wherever they were not observed; the "
            f"limit is {MOST_STATES}, which {int(math.log2(MOST_STATES))} lags alone reach. Pass complete series, "
            "average the draws of jbgp.emulate, or fit with fewer lags."
        )
    return int(count)


def every_past(order: int) -> Float[np.ndarray, "1 1 states {order}"]:
    """Give the features of all the states of so many lags, for any row and any step."""
    return (np.arange(require_few(2**order))[None, None, :, None] >> np.arange(order) & 1).astype(float)


def state_index(past: Float[Array, "*series L"]) -> Int[Array, "*series"]:
    """Give the position of each past among the states."""
    return (past.astype(int) << np.arange(past.shape[-1])).sum(axis=-1)


def _merged(joint: ByOutcome) -> ByState:
    """Add up the weights that lead to each next state. The new response is its lowest digit, and the highest goes."""
    outcomes, rows, *rest = joint.shape
    return jnp.moveaxis(joint, 0, 2).reshape(rows, outcomes, *rest).sum(axis=1)


def long_run_weights(chances: ByOutcome) -> ByState:
    """Give the probability of each state once a series has had these transitions for long."""
    # The balance between runs of 0s and of 1s is exact for two states, and else a start.
    floor = jnp.finfo(chances.dtype).eps
    leaves_zeros = chances[1, :, 0] + floor
    leaves_ones = chances[0, :, -1] + floor
    total = leaves_zeros + leaves_ones
    balance = jnp.zeros_like(chances[0]).at[:, 0].set(leaves_ones / total).at[:, -1].set(leaves_zeros / total)
    if chances.shape[2] == 2:
        return balance

    def step(_: Count, weights: ByState) -> ByState:
        merged = _merged(weights * chances)
        return merged / merged.sum(axis=1, keepdims=True)

    return lax.fori_loop(0, _BURN_IN, step, balance)


def possible(chances: Float[Array, " 2 *_"], counts: Float[Array, " 2 *counted"]) -> Array:
    """Give the weight of each outcome. An observed response rules the other out, and is never itself impossible."""
    is_observed = counts.sum(axis=0) > 0
    return jnp.where(is_observed, counts * jnp.maximum(chances, jnp.finfo(chances.dtype).eps), chances)


def state_weights(
    chances: Float[Array, " 2 rows T states *#rest"], counts: Float[Array, " 2 #rows T 1 *#rest"], memory: Memory
) -> Float[Array, "rows T states *#rest"]:
    """Give the probability of each state at each step, given the responses that were observed before it."""
    _, rows, steps, *rest = jnp.broadcast_shapes(chances.shape, counts.shape)
    if chances.shape[3] == 1:
        return jnp.ones((rows, steps, *rest))

    def advance(weights: Any, cell: tuple[Array, Array]) -> tuple[Any, Array]:
        of_one, observed = cell
        merged = _merged(weights * possible(jnp.stack([1 - of_one, of_one]), observed))
        return merged / merged.sum(axis=1, keepdims=True), weights

    if memory.stationary:
        first = long_run_weights(chances[:, :, 0])
    else:
        first = jnp.zeros_like(chances[0, :, 0]).at[:, int(state_index(memory.start))].set(1.0)
    # The chance of a 0 follows from that of a 1, so it is never stored. That halves the time to predict.
    by_step = jnp.moveaxis(chances[1], 1, 0), jnp.moveaxis(counts, 2, 0)
    _, weights = lax.scan(advance, varying_like(jnp.broadcast_to(first, (rows, *rest)), by_step), by_step)
    return weights.swapaxes(0, 1)
