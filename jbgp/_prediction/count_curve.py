"""The curve of a model of counts: their mean, or their chance of exceeding a limit, over the fixed paths."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.types import Array, Scalar
from jbgp._data.covariates import Points
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.fixed_paths import PAIRS, fixed_paths
from jbgp._prediction.prediction import Band, Prediction, stabilised
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws


@functools.partial(jax.jit, static_argnames="same_z")
def count_curve(
    source: tuple[Emulator, Draws | None, Scalar | None], rows: tuple[Points, Responses], same_z: bool
) -> Prediction:
    """Average the paths on each surface, and take the band from how the two surfaces of a pair differ.

    The source's last entry is the limit to exceed, or None for the mean count.
    """
    emulator, draws, above = source
    paths = fixed_paths(emulator, draws, *rows, learn=False, same_z=same_z)
    if above is None:
        values = paths.means
        _, highest = emulator.response.mean_range
    else:
        values = jnp.clip(paths.drawn - jnp.floor(above), 0.0, 1.0)
        highest = 1.0
    curves = jnp.mean(paths.alive * values, axis=1).transpose(2, 0, 1)

    def variance_of(by_surface: Float[Array, "rows steps draws"]) -> Float[Array, "rows steps"]:
        """The errors of a pair are opposite under the Gaussian approximation, and independent under a posterior."""
        differences = by_surface[..., :PAIRS] - by_surface[..., PAIRS:]
        return squared_norm(differences) / PAIRS / (4 if draws is None else 2)

    mean = curves.mean(axis=-1)
    band = Band(stabilised(mean, highest), variance_of(stabilised(curves, highest)), highest, above is not None)
    return Prediction(mean, variance_of(curves), band)
