"""Control flow for code that runs in NumPy on the host, and in JAX under a transformation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jbgp._base.meshes import varying_axes, varying_like
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count, Flag

T = TypeVar("T")


def repeat_while(going: Callable[[T], Flag], step: Callable[[T], T], state: T, *read: Any) -> T:
    """`read` lists what the two functions read besides the state."""
    if namespace(state, read) is not np:
        return lax.while_loop(going, step, varying_like(state, state, read))
    while going(state):
        state = step(state)
    return state


def with_entry(array: Any, index: Count, value: Array | Flag | Count) -> Any:
    """A NumPy array is changed in place."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(value)
    array[index] = value
    return array


def either(condition: Flag, yes: T, no: T) -> T:
    """One of two trees of the same form."""
    if (xp := namespace(condition)) is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)


def only_if(condition: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Under `shard_map` it always computes, since JAX cannot `vmap` a `cond` there."""
    if varying_axes(condition):
        return either(condition, compute(), otherwise)
    return lax.cond(condition, compute, lambda: otherwise)
