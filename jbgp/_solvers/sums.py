"""Sums over steps and cells, in the forms that XLA's CPU backend runs fastest.

With plain sums and products in their place, an evolving fit took about 20% longer.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.types import Array


def sum_blocks(array: Float[Array, " T *rest"]) -> Float[Array, "*rest"]:
    """Sum over the leading axis as a product, which is far faster than a reduction."""
    flat = array.reshape(len(array), array.size // len(array))
    return (jnp.ones(len(array), array.dtype) @ flat).reshape(array.shape[1:])


def inner(left: Float[Array, "*cells k"], right: Float[Array, "*cells j"]) -> Float[Array, "k j"]:
    """Give left′ right, summed over all the leading axes."""
    left, right = (part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in (left, right))
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())))


def transposed(matrix: Float[Array, "a b"]) -> Float[Array, "b a"]:
    """Store a matrix's transpose. Folded into a product, a transpose would send that to a routine half as fast."""
    return lax.optimization_barrier(matrix.T)
