"""The calibration losses, and the covariance of their minimisers."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.programs import runs_once
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs, Scalar
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.error_covariance import error_covariance
from jbgp._prediction.filtering import Forecast, forecast_cells
from jbgp._prediction.latent import Latent, gaussian_latent

_L2_VARIANCE = 0.25  # Dividing by it makes the L2 loss agree with a binary likelihood near p = 1/2.

LEAST_VARIANCE = 1e-12
"""A response's variance is known only to rounding error, so a smaller one must not make it look informative."""
Point: TypeAlias = Float[Array, " q"]
Leverage: TypeAlias = Float[Array, "rows steps pasts q"]


def with_unknown(controls: Float[Array, "rows known"], point: Point, unknown: tuple[int, ...]) -> Inputs:
    """Make whole inputs, which have `point` in the `unknown` columns and the controls in the others."""
    xp = namespace(controls, point)
    columns = xp.concatenate([xp.broadcast_to(point, (len(controls), len(point))), controls], 1)
    return columns[:, np.argsort([*unknown, *(index for index in range(columns.shape[1]) if index not in unknown)])]


@pytree
class Comparison:
    """The emulator, and the field's cells to compare it with. All inputs are scaled.

    For the L2 loss, which is `squared`, the trials are weights, and the totals are those times the fitted field
    mean.
    """

    emulator: Emulator
    controls: Float[Array, "rows known"]
    covariates: Float[Array, "rows steps K"]
    cells: Cells
    unknown: tuple[int, ...] = static()
    same_z: bool = static()
    intercepts: int = static()  # the size of the grid for a series effect
    squared: bool = static(default=False)

    def points(self, point: Point) -> Points:
        """Give the field's inputs at these values of the parameters."""
        return Points(with_unknown(self.controls, point, self.unknown), self.covariates)

    def latent(self, point: Point) -> Latent:
        """Give η at the field's cells."""
        return gaussian_latent(
            self.emulator, self.points(point), self.cells.past, self.cells.trials.shape[1], self.same_z
        )

    def forecast(self, latent: Latent, mean: Float[Array, "rows steps pasts"] | None = None) -> Forecast:
        """Forecast each of the field's responses one step ahead, with the mean of η replaced by any that is given."""
        latent = latent if mean is None else dataclasses.replace(latent, mean=mean)
        return forecast_cells(latent, self.cells, self.intercepts)

    def losses(self, forecast: Forecast) -> Float[Array, " rows"]:
        """Give each field run's part of the loss."""
        if not self.squared:
            return -forecast.log_score.sum(axis=(1, 2))
        trials = self.cells.trials
        squares = (trials * forecast.mean - self.cells.totals) ** 2 / jnp.where(trials > 0, trials, 1)
        return squares.sum(axis=(1, 2)) / (2 * _L2_VARIANCE)


@pytree
class Local:
    """The loss near a point. Its gradient is minus the sum of `leverage` times the residuals."""

    value: Scalar
    gradient: Point
    information: Float[Array, "q q"]
    drift: Scalar
    leverage: Leverage
    by_run: Float[Array, "rows q"]  # each field run's part of the gradient


@jax.jit
def linearise(comparison: Comparison, point: Point) -> Local:
    """Give the loss with its gradient, and the Gauss–Newton approximation to its curvature."""

    def evaluate(point: Point) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        forecast = comparison.forecast(comparison.latent(point))
        losses = comparison.losses(forecast)
        return (losses, forecast.mean), (losses, forecast.variance)

    (by_run, slope), (losses, variance) = jax.jacfwd(evaluate, has_aux=True)(point)
    leverage = slope / (_L2_VARIANCE if comparison.squared else jnp.maximum(variance, LEAST_VARIANCE)[..., None])
    return Local(
        value=losses.sum(),
        gradient=by_run.sum(axis=0),
        information=jnp.einsum("ntsq,nts,ntsp->qp", leverage, comparison.cells.trials, slope),
        drift=jnp.zeros(()),
        leverage=leverage,
        by_run=by_run,
    )


def _on_eta(latent: Latent, cells: Cells, leverage: Leverage) -> Leverage:
    """Turn the gradient's derivative in each cell's mean response into one in its η."""
    slope = latent.response.moments(latent.mean, latent.variance).slope
    return leverage * (cells.trials * slope)[..., None]


@runs_once
def surface_noise(emulator: Emulator, points: Points, cells: Cells, leverage: Leverage) -> Float[Array, "q q"]:
    """Give the covariance that the errors of a surface fitted to the field data give the loss's gradient."""
    latent = gaussian_latent(emulator, points, cells.past, cells.trials.shape[1])
    directions = _on_eta(latent, cells, leverage)
    learnable, anew = error_covariance(emulator, points, cells.past, latent, directions, same_z=True)
    return learnable + anew


class Noise(NamedTuple):
    """The covariances that three sources of error give the loss's gradient, and its derivative in each η."""

    of_responses: Float[Array, "q q"]  # from the field's own randomness
    learnable: Float[Array, "q q"]  # this and the next are the two parts of the emulator's `error_covariance`
    anew: Float[Array, "q q"]
    directions: Float[Array, "rows steps pasts q"]


@runs_once
def gradient_noise(comparison: Comparison, point: Point, leverage: Leverage) -> Noise:
    """Say how the gradient at this point would vary with other field responses, and with the emulator's errors.

    With a series effect, an error also moves what each series learns of its intercept, and what is not yet known of
    that intercept is part of the series' randomness.
    """
    cells = comparison.cells
    latent = comparison.latent(point)
    if latent.series is None:
        directions = _on_eta(latent, cells, leverage)
        variance = latent.response.moments(latent.mean, latent.variance).noise
    else:
        _, pull_back = jax.vjp(lambda mean: comparison.forecast(latent, mean).mean, latent.mean)
        (directions,) = jax.vmap(pull_back, 3, 3)(leverage * cells.trials[..., None])
        variance = comparison.forecast(latent).variance
    of_responses = jnp.einsum("ntsq,nts,ntsp->qp", leverage, cells.trials * variance, leverage)
    at = comparison.emulator, comparison.points(point), cells.past, latent
    return Noise(of_responses, *error_covariance(*at, directions, comparison.same_z), directions)
