"""The discrepancy of a Bayesian calibration, in coordinates where its posterior is nearly standard normal.

Field run i has its η moved by level + size · (features @ shape)_i, with level ~ N(0, scale²), shape ~ N(0, I)
and size half-normal. The data fix that sum far better than its parts, and it trades off against the parameters. So
in those variables the posterior is a curved ridge that ends in a funnel, which no mass matrix straightens.

Linearised at the best optimum, each run gives one normal observation of its offset. Given the parameters and the
size, shape and level are then normal, and the sampler moves their standardised errors. The Jacobian of that change
is kept, so the linearisation affects only speed.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import LEAST_VARIANCE, Comparison, Point
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Scalar
from jbgp._kernels.correlation import PowerExponential, correlation
from jbgp._response.interface import Response

_THETA = 0.25  # for each input, on the unit box


def _features(controls: Float[Array, "rows known"], levels: Sequence[int]) -> Float[np.ndarray, "rows k"]:
    """Give a root of the correlation between the field's inputs, without its negligible directions."""
    theta = jnp.full(controls.shape[1], _THETA * controls.shape[1])
    matrix: Array = np.ones((len(controls), len(controls)))
    if theta.size:
        matrix = correlation(PowerExponential(), controls, controls, theta, levels)
    values, vectors = np.linalg.eigh(matrix)
    keep = values > 1e-3 * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


@jax.jit
def _linearise(
    comparison: Comparison, point: Point
) -> tuple[Float[Array, "rows steps pasts"], Float[Array, " rows"], Response]:
    """Give each cell's weight, each run's weighted sum of working responses, and the cells' response."""
    cells = comparison.cells
    latent = comparison.latent(point)
    moments = latent.response.moments(latent.mean, latent.variance)
    gain = moments.slope / jnp.maximum(moments.noise + moments.variance, LEAST_VARIANCE)
    if latent.series is not None:  # Each series' own intercept takes up most of an offset.
        gain /= 1 + latent.series.variance * jnp.sum(cells.trials * moments.slope * gain, axis=1, keepdims=True)
    weights = cells.trials * moments.slope * gain
    residuals = cells.totals - cells.trials * moments.mean
    return weights, jnp.sum(weights * latent.mean + gain * residuals, axis=(1, 2)), latent.response


@pytree
class Discrepancy:
    """The prior of the discrepancy, and the linearised data that standardise its posterior."""

    scale: Scalar
    weights: Float[Array, "rows steps pasts"]
    working: Float[Array, " rows"]
    features: Float[Array, "rows k"]  # rotated so that the data inform each column's coefficient independently
    information: Float[Array, " k"]  # about those coefficients, with the level integrated out
    response: Response  # with any spread that it has there

    @classmethod
    def near(cls, comparison: Comparison, point: Point, scale: float) -> "Discrepancy":
        """Linearise the field data at these values of the parameters."""
        weights, working, response = _linearise(comparison, point)
        levels = [len(own) for i, own in enumerate(comparison.emulator.terms.levels) if i not in comparison.unknown]
        by_run = np.asarray(weights).sum(axis=(1, 2))
        features = _features(comparison.controls, levels)
        with_level = by_run @ features
        precision = features.T @ (by_run[:, None] * features)
        values, axes = np.linalg.eigh(precision - np.outer(with_level, with_level) / (by_run.sum() + scale**-2))
        return cls(jnp.asarray(scale), weights, working, features @ axes, np.maximum(values, 0.0), response)

    def offsets(
        self, eta: Float[Array, "rows steps pasts"], size: Scalar, errors: Float[Array, " _"]
    ) -> tuple[Float[Array, " rows"], Scalar]:
        """Give each run's offset, and the log prior density of the 1 + k `errors` up to a constant.

        The shape is its mean given the linearised data, plus the last k errors times its standard deviation. The level
        then follows in the same way from the first error, given the shape.
        """
        weights = self.weights.sum(axis=(1, 2))
        residuals = self.working - jnp.sum(self.weights * eta, axis=(1, 2))
        level_precision = weights.sum() + self.scale**-2

        shape_precision = 1 + size**2 * self.information
        shape_score = (residuals - weights * residuals.sum() / level_precision) @ self.features
        shape = size * shape_score / shape_precision + errors[1:] / jnp.sqrt(shape_precision)
        surface = size * (self.features @ shape)
        level = (residuals.sum() - weights @ surface) / level_precision + errors[0] / jnp.sqrt(level_precision)

        log_prior = -((level / self.scale) ** 2 + shape @ shape) / 2
        log_jacobian = -jnp.log(shape_precision).sum() / 2
        return level + surface, log_prior + log_jacobian
