"""Control flow for code that runs in NumPy on the host, and in JAX under a transformation."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jbgp._base.meshes import varying_axes, varying_like
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count, Flag

T = TypeVar("T")


def repeat_while(going: Callable[[T], Flag], step: Callable[[T], T], state: T, *read: Any) -> T:
    """Apply `step` while `going` holds.

    `read` lists what those two read besides the state, since that may be traced.
    """
    if namespace(state, read) is not np:
        return lax.while_loop(going, step, varying_like(state, state, read))
    while going(state):
        state = step(state)
    return state


def with_entry(array: Any, index: Any, value: Array | Flag | Count) -> Any:
    """Give the array with the entries at an index set. A NumPy array is changed in place."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(value)
    array[index] = value
    return array


def either(condition: Flag, yes: T, no: T) -> T:
    """Choose between two trees of the same form."""
    xp = namespace(condition)
    if xp is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def only_if(condition: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Compute a result only if the condition holds.

    Under `shard_map` JAX cannot `vmap` a `cond`, so it always computes.
    """
    if varying_axes(condition):
        return either(condition, compute(), otherwise)
    return lax.cond(condition, compute, lambda: otherwise)


def first_accepted(attempt: Callable[[Any], T], accepts: Callable[[T], Flag], options: Sequence[float], like: Any) -> T:
    """Give the result of the first of the `options` that is accepted, or else of the last.

    It is traced if `like` is. It then runs in a scan, so that `attempt` is compiled once and can be differentiated.
    """
    if namespace(like) is np:
        for option in options:
            result = attempt(option)
            if accepts(result):
                break
        return result

    def step(last: T, entry: tuple[Array, Array]) -> tuple[T, None]:
        is_first, option = entry
        return only_if(is_first | ~accepts(last), lambda: attempt(option), last), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, options[0]))
    return lax.scan(step, varying_like(blank, like), (jnp.arange(len(options)) == 0, jnp.array(options)))[0]
