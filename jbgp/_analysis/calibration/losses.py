"""The calibration losses, with their derivatives."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.known import Forecast
from jbgp._prediction.parts import Part

_PATHS = 64  # that stand for each unseen past
_L2_VARIANCE = 0.25  # Dividing by it makes the L2 loss agree with a binary likelihood near p = 1/2.

_LEAST_VARIANCE = 1e-12  # in squared grains. Rounding error must not make a response look informative.
Point: TypeAlias = Float[Array, " q"]
Leverage: TypeAlias = Float[Array, "rows steps pasts q"]


def with_unknown(controls: Float[Array, "rows known"], point: Point, unknown: tuple[int, ...]) -> Inputs:
    """Make whole inputs, which have `point` in the `unknown` columns and the controls in the others."""
    xp = namespace(controls, point)
    columns = xp.concatenate([xp.broadcast_to(point, (len(controls), len(point))), controls], 1)
    return columns[:, np.argsort([*unknown, *(index for index in range(columns.shape[1]) if index not in unknown)])]


@pytree
class Comparison:
    """The emulator, and the parts of the field to compare it with. All inputs are scaled.

    For the L2 loss, which is `squared`, the one part's trials are weights, and its totals are those times the fitted
    field mean.
    """

    emulator: Emulator
    controls: Float[Array, "rows known"]
    covariates: Float[Array, "rows steps K"]
    parts: tuple[Part, ...]
    unknown: tuple[int, ...] = static()
    same_z: bool = static()
    squared: bool = static(default=False)
    offsets: Float[Array, " rows"] | None = None  # of each field run's η, by a discrepancy

    @property
    def rows(self) -> Int[Array, " runs"]:
        """The field's row for each row of the parts, in turn."""
        return namespace(self).concatenate([part.rows for part in self.parts])

    def points(self, point: Point) -> Points:
        """Give the field's inputs at these values of the parameters."""
        return Points(with_unknown(self.controls, point, self.unknown), jnp.asarray(self.covariates))

    def forecast(self, part: Part, point: Point, shift: Any = None) -> tuple[Forecast, Pasts]:
        """Forecast each of a part's responses one step ahead, as its own `forecast` does."""
        plan = Plan(_PATHS, blind=False, same_z=self.same_z)
        if self.offsets is not None:
            shift = self.offsets[part.rows, None, None] + (0.0 if shift is None else shift)
        return part.forecast(self.emulator, self.points(point).take(part.rows), plan, shift)

    def losses(self, part: Part, forecast: Forecast) -> Float[Array, " runs"]:
        """Give the loss of each of a part's rows."""
        if not self.squared:
            return -forecast.log_score.sum(axis=(1, 2))
        squares = (part.trials * forecast.mean - part.totals) ** 2 / jnp.where(part.trials > 0, part.trials, 1)
        return squares.sum(axis=(1, 2)) / (2 * _L2_VARIANCE)


@pytree
class Local:
    """The loss near a point. Its gradient is about minus the sum of each part's `leverage` times its residuals."""

    value: Scalar
    gradient: Point
    information: Float[Array, "q q"]
    of_spread: Float[Array, "q q"]  # the part of that which is in the size of the errors, and not in their mean
    drift: Scalar
    leverage: tuple[Any, ...]
    by_run: Float[Array, "rows q"]  # each field run's part of the gradient
    forecasts: tuple[Forecast, ...]  # of each part


def _linearise_part(comparison: Comparison, part: Part, point: Point) -> tuple[Any, ...]:
    """Give one part's loss, its gradient by field run, the two parts of its information, its leverage and its forecast.

    A parameter may set only the size of a real value's noise. The variance of a whole number says little beyond its
    mean where it is small, and no simple formula says how much, so that part is then left out.
    """
    domain = comparison.emulator.response.domain

    def evaluate(point: Point) -> tuple[tuple[Array, ...], tuple[Array, Forecast]]:
        forecast, _ = comparison.forecast(part, point)
        losses = comparison.losses(part, forecast)
        return (losses, forecast.mean, forecast.variance), (losses, forecast)

    (by_row, slope, widening), (losses, forecast) = jax.jacfwd(evaluate, has_aux=True)(point)
    variance = jnp.maximum(forecast.variance, _LEAST_VARIANCE * domain.grain**2)[..., None]
    leverage = slope / (_L2_VARIANCE if comparison.squared else variance)
    of_mean = jnp.einsum("ntsq,nts,ntsp->qp", leverage, part.trials, slope)
    of_spread = jnp.zeros_like(of_mean)
    if not (domain.is_whole or comparison.squared):
        of_spread = jnp.einsum("ntsq,nts,ntsp->qp", widening / variance, part.trials / 2, widening / variance)
    by_run = jax.ops.segment_sum(by_row, part.rows, len(comparison.controls))
    return losses.sum(), by_run, of_mean, of_spread, leverage, forecast


@jax.jit
def linearise(comparison: Comparison, point: Point) -> Local:
    """Give the loss with its gradient, and the Gauss–Newton approximation to its curvature."""
    found = [_linearise_part(comparison, part, point) for part in comparison.parts]
    *totals, leverage, forecasts = zip(*found, strict=True)
    value, by_run, of_mean, of_spread = (jnp.stack(by_part).sum(axis=0) for by_part in totals)
    return Local(value, by_run.sum(axis=0), of_mean + of_spread, of_spread, jnp.zeros(()), leverage, by_run, forecasts)
