"""Fixed draws of the emulator's error along a whole series, with its correlation between steps and pasts.

They are the nodes of a quadrature rule in many dimensions. Since they never change, whatever is averaged over them is
deterministic, and smooth in the inputs.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root, squared_norm
from jbgp._base.fixed_normals import fixed_normals
from jbgp._base.types import Array, Count, Inputs, Pasts
from jbgp._effects.field import Field
from jbgp._prediction.latent import Latent

ERROR_DRAWS = 512


@dataclasses.dataclass(frozen=True)
class FixedNormals:
    """A source of `count` standard normal draws, which are one `batch` of so many independent `batches`."""

    count: int
    batch: Count = 0
    batches: int = 1

    def __call__(self, purpose: str, shape: tuple[int, ...]) -> Float[Array, "*shape draws"]:
        """Give draws of this shape.

        Those of each purpose are independent, and a longer first axis extends a shorter.
        """
        every = [fixed_normals(purpose, batch, math.prod(shape) * self.count) for batch in range(self.batches)]
        return jnp.asarray(np.reshape(every, (self.batches, *shape, self.count)))[self.batch]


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
    field: Field, inputs: Inputs, past: Pasts, latent: Latent, batch: Count = 0, batches: int = 1
) -> Float[Array, "rows steps pasts draws"]:
    """Give one of so many batches of draws of η, with the intercept of any `latent.series`.

    They come in opposite pairs and are rescaled, so in each cell their mean and variance are exactly those of η.
    """
    normals = FixedNormals(ERROR_DRAWS // 2, batch, batches)
    _, steps, shared = latent.step_loading.shape
    errors = (latent.step_loading[:, :, None] + latent.past_loading) @ normals("shared", (shared,))
    errors += (smooth_root(latent.own_variance)[..., None] * normals("own", (steps,)))[:, :, None]
    errors += omitted_draws(field, inputs, past, steps, normals)
    if latent.series is not None:
        errors += jnp.sqrt(latent.series.variance) * normals("series", ())
    errors *= (smooth_root(latent.whole_variance) / smooth_root(squared_norm(errors) / normals.count))[..., None]
    return latent.mean[..., None] + jnp.concatenate([errors, -errors], axis=-1)
