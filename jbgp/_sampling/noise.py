"""The random numbers of one transition. They come from one array of bits, since each generator is slow to compile."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, UInt32

from jbgp._base.types import Array


class Noise:
    """Hands each random word out once. Its numbers have single precision, whose resolution no chain can notice."""

    def __init__(self, words: UInt32[Array, " words"]) -> None:
        self.words = words

    def _take(self, shape: tuple[int, ...]) -> Float[jax.Array, "*shape"]:
        """Turn the next words into uniform numbers that lie strictly between 0 and 1."""
        taken = self.words[: math.prod(shape)]
        self.words = self.words[math.prod(shape) :]
        return ((jnp.asarray(taken) >> 9).astype(jnp.float32).reshape(shape) + 0.5) * 2.0**-23

    def uniform(self, *shape: int) -> Float[jax.Array, "*shape"]:
        return self._take(shape).astype(float)

    def normal(self, *shape: int) -> Float[jax.Array, "*shape"]:
        return (math.sqrt(2) * lax.erf_inv(2 * self._take(shape) - 1)).astype(float)
