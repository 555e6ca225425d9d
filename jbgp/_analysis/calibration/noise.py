"""How the gradient of a calibration's loss varies with the field's responses, and with the emulator's errors."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, Leverage, Point, linearise
from jbgp._analysis.calibration.misfit import Checked, Misfit, find_misfit
from jbgp._base.precision import run
from jbgp._base.programs import runs_once
from jbgp._base.types import Array, Pasts
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.error_covariance import error_covariance
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.parts import KnownPasts, Part, UnseenPasts
from jbgp._prediction.pasts import SAMPLED_PASTS, systematic_sample


class Noise(NamedTuple):
    """The covariances that three sources of error give the loss's gradient, and its derivative in each η."""

    of_responses: Float[Array, "q q"]  # from the field's own randomness
    learnable: Float[Array, "q q"]  # this and the next are the two parts of the emulator's `error_covariance`
    anew: Float[Array, "q q"]
    past: Float[Array, "#runs #steps pasts L"]  # at the rows of all the parts
    directions: Float[Array, "runs steps pasts q"]


def _of_cells(
    emulator: Emulator, points: Points, cells: Cells, leverage: Leverage, same_z: bool
) -> tuple[Leverage, Float[Array, "rows steps pasts"]]:
    """Turn the gradient's derivative in each cell's mean into one in its η, and give the variance of a response."""
    latent = gaussian_latent(emulator, points, cells.past, cells.trials.shape[1], same_z)
    moments = latent.response.moments(latent.mean, latent.variance)
    return leverage * (cells.trials * moments.slope)[..., None], moments.noise


@runs_once
def surface_noise(emulator: Emulator, points: Points, cells: Cells, leverage: Leverage) -> Float[Array, "q q"]:
    """Give the covariance that the errors of a surface fitted to the field data give the loss's gradient."""
    directions, _ = _of_cells(emulator, points, cells, leverage, same_z=True)
    learnable, anew = error_covariance(emulator, points, cells.past, directions, same_z=True)
    return learnable + anew


def _few_pasts(past: Pasts, directions: Leverage) -> tuple[Array, Array]:
    """Let a few of each cell's pasts stand for them all. They are chosen by the sizes of their directions."""
    if past.shape[2] <= SAMPLED_PASTS:
        return past, directions
    sizes = jnp.abs(directions).sum(axis=3) + jnp.finfo(directions.dtype).tiny ** 0.5
    chosen = systematic_sample(sizes / sizes.sum(axis=2, keepdims=True))
    shares = jnp.repeat(directions.sum(axis=2, keepdims=True) / SAMPLED_PASTS, SAMPLED_PASTS, axis=2)
    return jnp.take_along_axis(past, chosen[..., None], axis=2), shares


def _of_part(comparison: Comparison, part: Part, point: Point, leverage: Leverage) -> tuple[Array, Array, Array]:
    """Give a part's pasts, the gradient's derivative in η after each of them, and the variance of each response.

    An error in η may reach later forecasts, through an unseen past or through what a series learns of its intercept.
    What is not yet known of those is then part of the series' randomness.
    """
    emulator = comparison.emulator
    if isinstance(part, KnownPasts) and emulator.field.series_variance is None:
        points = comparison.points(point).take(part.rows)
        return part.cells.past, *_of_cells(emulator, points, part.cells, leverage, comparison.same_z)

    def mean_after(shift: Any) -> tuple[Any, Any]:
        forecast, past = comparison.forecast(part, point, shift)
        return forecast.mean, (forecast.variance, past)

    _, (_, like) = jax.eval_shape(mean_after, None)
    shape = *leverage.shape[:2], like.shape[2]
    _, pull_back, (variance, past) = jax.vjp(mean_after, jnp.zeros(shape), has_aux=True)
    (directions,) = jax.vmap(pull_back, 3, 3)(leverage * part.trials[..., None])
    past = jnp.broadcast_to(past, (*shape, past.shape[3]))
    if isinstance(part, UnseenPasts):
        past, directions = _few_pasts(past, directions)
    return past, directions, variance


def _joined(by_part: tuple[Array, ...]) -> Array:
    """Join the rows of the parts. One with fewer pasts than another is padded with zeros."""
    most = max(own.shape[2] for own in by_part)
    return jnp.concatenate([jnp.pad(own, [(0, 0), (0, 0), (0, most - own.shape[2]), (0, 0)]) for own in by_part])


@runs_once
def gradient_noise(comparison: Comparison, point: Point, leverages: tuple[Array, ...]) -> Noise:
    """Give the noise of the gradient at this point, from the leverage of each part."""
    by_part = list(zip(comparison.parts, leverages, strict=True))
    pasts, directions, variances = zip(*(_of_part(comparison, part, point, own) for part, own in by_part), strict=True)
    of_responses: Any = sum(
        jnp.einsum("ntsq,nts,ntsp->qp", leverage, part.trials * variance, leverage)
        for (part, leverage), variance in zip(by_part, variances, strict=True)
    )
    cells = _joined(pasts), _joined(directions)
    points = comparison.points(point).take(comparison.rows)
    return Noise(of_responses, *error_covariance(comparison.emulator, points, *cells, comparison.same_z), *cells)


def misfit_at(comparison: Comparison, point: Point) -> Misfit:
    """Compare exact field series with their forecasts. It reuses the programs that the search compiled."""
    parts = comparison.parts
    forecasts = run(linearise, comparison, point).forecasts

    def by_series(by_part: Iterable[Array]) -> np.ndarray:
        filled = (np.broadcast_to(own, part.trials.shape) for own, part in zip(by_part, parts, strict=True))
        return np.concatenate([own.swapaxes(1, 2).reshape(-1, own.shape[1]) for own in filled])

    def variance_of_sum(weights: np.ndarray) -> float:
        """The gradient is such a sum, so these weights stand in for its leverage."""
        leverages = []
        for part in parts:
            rows, steps, slots = part.trials.shape
            own, weights = np.split(weights, [rows * slots])
            leverages.append(own.reshape(rows, slots, steps, 1).swapaxes(1, 2) * np.ones(len(point)))
        noise = run(gradient_noise, comparison, point, tuple(leverages))
        return float((noise.of_responses + noise.learnable + noise.anew)[0, 0])

    totals, trials = zip(*jax.device_get([(part.totals, part.trials) for part in parts]), strict=True)
    means, variances, _ = zip(*forecasts, strict=True)
    of_field = by_series(totals), by_series(trials)
    cells = Checked(*of_field, by_series(means), by_series(variances), comparison.emulator.has_shaped_noise)
    return find_misfit(cells, variance_of_sum)
