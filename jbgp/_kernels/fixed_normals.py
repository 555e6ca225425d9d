"""Standard normal numbers that never change: the nodes of a quadrature rule in many dimensions."""

import math
import zlib

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Float

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Count

_BITS = 23  # which float32 holds exactly, so both precisions get the same nodes


@pytree
class FixedNormals:
    """`count` draws. Other values of `batch` give independent ones."""

    batch: Count
    count: int = static()

    def __call__(self, purpose: str, shape: tuple[int, ...]) -> Float[Array, "*shape draws"]:
        """Those of each purpose are independent. A longer first axis extends those of a shorter."""
        key = jax.random.fold_in(jax.random.key(zlib.crc32(purpose.encode()) >> 1, impl="threefry2x32"), self.batch)
        with jax.threefry_partitionable(True):
            bits = jax.random.bits(key, (math.prod(shape) * self.count,), jnp.uint32)
        return ndtri(((bits >> 32 - _BITS).astype(float) + 0.5) / 2**_BITS).reshape(*shape, self.count)
