"""Fixed draws of the emulator's error along a whole series, with its correlation between steps and pasts."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array, Count, Inputs, Lags
from jbgp._effects.field import Field
from jbgp._kernels.fixed_normals import FixedNormals
from jbgp._kernels.process import smooth_root, squared_norm
from jbgp._prediction.latent import Latent, omitted_draws

ERROR_DRAWS = 512


def standardised_draws(
    field: Field, inputs: Inputs, lags: Lags, latent: Latent, batch: Count
) -> Float[Array, "rows steps pasts draws"]:
    """One batch, in standard deviations. In each cell they have a mean of exactly 0 and a variance of exactly 1.

    They include the intercept of any `latent.series`.
    """
    normals = FixedNormals(batch, ERROR_DRAWS // 2)
    _, steps, size = latent.step_loading.shape
    errors = (latent.step_loading[:, :, None] + latent.past_loading) @ normals("shared", (size,))
    errors += (smooth_root(latent.own_variance)[..., None] * normals("own", (steps,)))[:, :, None]
    errors += omitted_draws(field, inputs, lags, steps, normals)
    if latent.series is not None:
        errors += jnp.sqrt(latent.series.variance) * normals("series", ())
    errors /= smooth_root(squared_norm(errors) / normals.count)[..., None]
    return jnp.concatenate([errors, -errors], axis=-1)
