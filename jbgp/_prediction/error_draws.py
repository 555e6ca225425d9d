"""Fixed draws of the emulator's error along a whole series, with its correlation between steps and pasts.

They are the nodes of a quadrature rule in many dimensions. Since they never change, whatever is averaged over them is
deterministic, and smooth in the inputs.
"""

import math
import zlib

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root, squared_norm
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Count, Inputs, Pasts
from jbgp._effects.field import Field
from jbgp._prediction.latent import Latent

ERROR_DRAWS = 512
_BITS = 23  # float32 holds so many exactly, so both precisions get the same nodes.


@pytree
class FixedNormals:
    """A source of `count` standard normal draws. Other values of `batch` give independent ones."""

    batch: Count
    count: int = static()

    def __call__(self, purpose: str, shape: tuple[int, ...]) -> Float[Array, "*shape draws"]:
        """Give draws of this shape.

        Those of each purpose are independent, and a longer first axis extends a shorter.
        """
        key = jax.random.key(zlib.crc32(purpose.encode()) >> 1, impl="threefry2x32")
        with jax.threefry_partitionable(True):
            bits = jax.random.bits(jax.random.fold_in(key, self.batch), (math.prod(shape) * self.count,), jnp.uint32)
        uniform = ((bits >> (32 - _BITS)).astype(float) + 0.5) / 2**_BITS
        return ndtri(uniform).reshape(*shape, self.count)


def omitted_draws(
    field: Field, inputs: Inputs, past: Pasts, steps: int, normals: FixedNormals
) -> Float[Array, "#rows #steps #pasts #draws"]:
    """Draw what the effects' features leave out, for each input taken alone."""
    total = jnp.zeros((1, 1, 1, 1))
    for place, effect in enumerate(field.effects):
        omitted = effect.omitted(inputs, steps)
        total += omitted.one_by_one(normals(f"effect {place}", omitted.scale.shape[1:]), past)
    return total


def eta_draws(
    field: Field, inputs: Inputs, past: Pasts, latent: Latent, batch: Count
) -> Float[Array, "rows steps pasts draws"]:
    """Give one batch of draws of η, with the intercept of any `latent.series`.

    They come in opposite pairs and are rescaled, so in each cell their mean and variance are exactly those of η.
    """
    normals = FixedNormals(batch, ERROR_DRAWS // 2)
    _, steps, shared = latent.step_loading.shape
    errors = (latent.step_loading[:, :, None] + latent.past_loading) @ normals("shared", (shared,))
    errors += (smooth_root(latent.own_variance)[..., None] * normals("own", (steps,)))[:, :, None]
    errors += omitted_draws(field, inputs, past, steps, normals)
    if latent.series is not None:
        errors += jnp.sqrt(latent.series.variance) * normals("series", ())
    errors *= (smooth_root(latent.whole_variance) / smooth_root(squared_norm(errors) / normals.count))[..., None]
    return latent.mean[..., None] + jnp.concatenate([errors, -errors], axis=-1)
