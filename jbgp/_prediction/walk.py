"""Draw binary series step by step, keeping the responses that were observed."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count, Key
from jbgp._data.cells import lag_patterns
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import look_back, stationary_weights

ByDraw: TypeAlias = Float[Array, "draws rows"]
Pasts: TypeAlias = Float[Array, "L draws rows"]
ByPattern: TypeAlias = Float[Array, "rows patterns draws"]


def after_each_pattern(chance: Callable[[Pasts], ByDraw], like: Pasts) -> ByPattern:
    every = lax.map(lambda pattern: chance(pattern[:, None, None] + 0 * like), jnp.asarray(lag_patterns(len(like))))
    return every.transpose(2, 0, 1)


def _given_later(p: ByDraw, lags: Pasts, later: ByPattern) -> ByDraw:
    """The chance of a 1 once the later responses are known too. `later` is their likelihood after each pattern."""
    older = jnp.tensordot(2 ** jnp.arange(1, len(lags)), lags[:-1].astype(int), 1).T[:, None]
    no, yes = (jnp.take_along_axis(later, older + newest, axis=1)[:, 0].T for newest in (0, 1))
    return p * yes / jnp.maximum(p * yes + (1 - p) * no, jnp.finfo(p.dtype).tiny)


def walk(
    chance: Callable[[Count, Pasts], ByDraw],
    key_of: Callable[[Count], Key],
    start: Pasts,
    history: Responses,
    before: Callable[[Pasts], ByDraw] | None,
    gaps: bool,
) -> tuple[Float[Array, "T draws rows"], Float[Array, "T draws rows"]]:
    """p and y, where `chance` gives p from the step and the past.

    With `before`, the `start` is drawn from the long-run distribution of those transitions. With `gaps`, a backward
    pass lets later observations inform what is drawn.
    """
    order, number, rows = start.shape
    steps = jnp.arange(history.steps), history.successes[:, 0].T, history.trials[:, 0].T
    first: Array | float = 1.0
    later = None
    if gaps:

        def back(likelihood: Any, cell: tuple[Array, ...]) -> tuple[Any, Any]:
            p = after_each_pattern(lambda lags: chance(cell[0], lags), start)
            return look_back(likelihood, p, cell[1][:, None, None], cell[2][:, None, None]), likelihood

        first, later = lax.scan(back, varying_like(jnp.ones((rows, 2**order, number)), start), steps, reverse=True)
    if before is not None:
        weights = first * stationary_weights(after_each_pattern(before, start))
        start = jnp.asarray(lag_patterns(order))[jax.random.categorical(key_of(history.steps), jnp.log(weights), 1)].T

    def advance(lags: Pasts, cell: tuple[Any, ...]) -> tuple[Pasts, tuple[ByDraw, ByDraw]]:
        step, observed, seen, likelihood = cell
        p = chance(step, lags)
        drawn = jax.random.bernoulli(key_of(step), _given_later(p, lags, likelihood) if gaps else p)
        y = jnp.where(seen > 0, observed, drawn.astype(p.dtype))
        return jnp.concatenate([y[None], lags])[:order], (p, y)

    return lax.scan(advance, start, (*steps, later))[1]
