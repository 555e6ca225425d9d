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
from jbgp._prediction.parts import Part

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
def _linearise(comparison: Comparison, point: Point) -> tuple[Float[Array, " rows"], Float[Array, "rows _"]]:
    """Give each run's score for an offset of its η, and its information about that and then about each parameter."""
    score = jnp.zeros(len(comparison.controls))
    information = jnp.zeros((len(score), 1 + len(point)))
    for part in comparison.parts:

        def evaluate(change: Point, part: Part = part) -> tuple[tuple[Array, Array], Array]:
            forecast, _ = comparison.forecast(part, point + change[1:], change[:1, None, None])
            return (comparison.losses(part, forecast), forecast.mean), forecast.variance

        (gradient, slope), variance = jax.jacfwd(evaluate, has_aux=True)(jnp.zeros(1 + len(point)))
        gain = part.trials * slope[..., 0] / jnp.maximum(variance, LEAST_VARIANCE)
        score = score.at[part.rows].add(-gradient[:, 0])
        information = information.at[part.rows].add(jnp.einsum("nts,ntsq->nq", gain, slope))
    return score + information[:, 1:] @ point, information


@pytree
class Discrepancy:
    """The prior of the discrepancy, and the linearised data that standardise its posterior."""

    scale: Scalar
    working: Float[Array, " rows"]
    weights: Float[Array, "rows _"]  # each run's information about its offset, and then about that and each parameter
    features: Float[Array, "rows k"]  # rotated so that the data inform each column's coefficient independently
    information: Float[Array, " k"]  # about those coefficients, with the level integrated out

    @classmethod
    def near(cls, comparison: Comparison, point: Point, scale: float) -> "Discrepancy":
        """Linearise the field data at these values of the parameters."""
        working, weights = _linearise(comparison, point)
        levels = [len(own) for i, own in enumerate(comparison.emulator.terms.levels) if i not in comparison.unknown]
        by_run = np.asarray(weights[:, 0])
        features = _features(comparison.controls, levels)
        with_level = by_run @ features
        precision = features.T @ (by_run[:, None] * features)
        values, axes = np.linalg.eigh(precision - np.outer(with_level, with_level) / (by_run.sum() + scale**-2))
        return cls(jnp.asarray(scale), working, weights, features @ axes, np.maximum(values, 0.0))

    def offsets(self, point: Point, size: Scalar, errors: Float[Array, " _"]) -> tuple[Float[Array, " rows"], Scalar]:
        """Give each run's offset, and the log prior density of the 1 + k `errors` up to a constant.

        The shape is its mean given the linearised data, plus the last k errors times its standard deviation. The level
        then follows in the same way from the first error, given the shape.
        """
        weights = self.weights[:, 0]
        residuals = self.working - self.weights[:, 1:] @ point
        level_precision = weights.sum() + self.scale**-2

        shape_precision = 1 + size**2 * self.information
        shape_score = (residuals - weights * residuals.sum() / level_precision) @ self.features
        shape = size * shape_score / shape_precision + errors[1:] / jnp.sqrt(shape_precision)
        surface = size * (self.features @ shape)
        level = (residuals.sum() - weights @ surface) / level_precision + errors[0] / jnp.sqrt(level_precision)

        log_prior = -((level / self.scale) ** 2 + shape @ shape) / 2
        log_jacobian = -jnp.log(shape_precision).sum() / 2
        return level + surface, log_prior + log_jacobian
