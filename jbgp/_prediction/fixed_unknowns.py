"""The unknowns of a few surfaces that never change, and that together stand for the emulator's error.

The surfaces come in pairs whose errors are opposite, so an average over them has no error of first order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array
from jbgp._data.covariates import Points
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._sampling.posterior import Draws


class Unknowns(NamedTuple):
    """Each surface's shared unknowns, and the normal that they leave for Z_t with any nugget."""

    shared: Any  # (draws, k)
    transient: Any  # its mean, (rows, steps, draws)
    deviation: Any  # its standard deviation, (rows, steps)

    def drawn_transient(self) -> Float[Array, "rows steps draws"]:
        """Give each surface a value from that normal."""
        _, steps, draws = self.transient.shape
        return self.transient + self.deviation[..., None] * paired_normals(1, steps, draws // 2)


def paired_normals(purpose: int, count: int, pairs: int) -> Float[np.ndarray, "{count} draws"]:
    """Give so many standard normals for each surface. The second of each pair is the opposite of the first.

    Each has a variance of exactly 1, and a larger `count` extends a smaller.
    """
    normals = np.random.default_rng(purpose).standard_normal((count, pairs))
    normals /= np.sqrt(np.mean(normals**2, axis=1, keepdims=True))
    return np.hstack([normals, -normals])


def _shared_normals(count: int, pairs: int) -> Float[np.ndarray, "{count} draws"]:
    """Give such normals for the shared unknowns, made as nearly uncorrelated as their number allows."""
    if not pairs:
        return np.zeros((count, 1))
    left, _, right = np.linalg.svd(paired_normals(0, count, pairs)[:, :pairs], full_matrices=False)
    normals = np.sqrt(max(count, pairs)) * left @ right
    return np.hstack([normals, -normals])


def _deviation(emulator: Emulator, points: Points, variance: Float[Array, "rows steps"], known: int) -> Array:
    """Give the standard deviation of Z_t and any nugget. After the `known` steps, Z_t has its prior variance."""
    prior = emulator.field.transient.process.diagonal(points.inputs)[:, None]
    return smooth_root(jnp.where(jnp.arange(variance.shape[1]) < known, variance, prior) + emulator.field.nugget)


def gaussian_unknowns(emulator: Emulator, points: Points, steps: int, known: int, pairs: int) -> Unknowns:
    """Give so many pairs of surfaces from the Gaussian approximation. With no pairs, give its mean surface alone."""
    fit = emulator.approximation
    mean, coupling, variance = (pad_steps(part, steps) for part in fit.transient_at(points.inputs, known))
    errors = fit.root @ _shared_normals(len(fit.shared), pairs)
    deviation = _deviation(emulator, points, variance, known)
    return Unknowns(fit.shared + errors.T, mean[..., None] - coupling @ errors, deviation)


def sampled_unknowns(emulator: Emulator, draws: Draws, points: Points, steps: int, known: int, pairs: int) -> Unknowns:
    """Give as many surfaces from a posterior's draws, which are taken evenly from all."""
    chosen = np.arange(2 * pairs) * len(draws.shared) // (2 * pairs)
    leftover = draws.field.transient.leftover(points.inputs)
    mean = pad_steps(jnp.einsum("nr,jtr->ntj", leftover.features, draws.transient[chosen, :known]), steps)
    variance = jnp.broadcast_to(leftover.variance[:, None], mean.shape[:2])
    return Unknowns(draws.shared[chosen], mean, _deviation(emulator, points, variance, known))
