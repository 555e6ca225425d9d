"""The simulator runs that most narrow a calibration.

To first order, the emulator's errors move the estimate by one weighted sum over the field's cells for each parameter.
A new run measures sums of the same kind at its own input, with weights from the emulator's derivative in the
parameters there. All these sums are jointly normal, so the gain from any batch of runs is known before they are made.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._analysis.calibration.losses import with_unknown
from jbgp._analysis.calibration.plain_models import with_surface
from jbgp._analysis.calibration.result import Calibration, Influence
from jbgp._base.arguments import instance
from jbgp._base.precision import run
from jbgp._base.ram import device_bytes, host_bytes, require_memory
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Inputs, Pasts, Scalar
from jbgp._data.box import Box
from jbgp._data.covariates import Points
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._prediction.error_covariance import ErrorSums, error_sums, learnable_covariance
from jbgp._prediction.filtering import states_and_scores
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.pasts import usual_past_count, usual_pasts
from jbgp._prediction.scenarios import scratch_per_row
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

Directions: TypeAlias = Float[Array, "rows steps pasts q"]
"""The weight of each cell in each of q sums."""


def emulator_behind(calibration: Calibration, fitted: Fitted) -> Fitted:
    """Check a `calibration` argument, and give the model with any surface that the calibration added to its own."""
    instance("calibration", calibration, Calibration, "the result of jbgp.calibrate")
    influence, _ = calibration._aim()
    if influence.adds_surface and not fitted.family.effects:
        fitted = with_surface(fitted)
    training = fitted.training
    theirs = influence.input_names, influence.covariate_names, influence.past_size
    ours = (training.names, training.terms.covariates, training.memory.size)
    if theirs != ours:
        raise ValueError(
            f"calibration is of a model whose inputs, covariates and lag order are {theirs}, but this model's are "
            f"{ours}. Call jbgp.calibrate on this model."
        )
    return fitted


def _field_inputs(influence: Influence, values: Float[Array, "values q"]) -> Inputs:
    """Give the inputs of the field's runs at each of the values in turn."""
    return np.concatenate([with_unknown(influence.controls, value, influence.unknown) for value in values])


def aimed_candidates(region: Box, calibration: Calibration, count: int, total: int) -> Inputs:
    """Give about `total` candidates.

    Half are the field's own inputs, or more if `count` runs need them. The rest fill the box, at the estimate and
    everywhere.
    """
    influence, values = calibration._aim()
    spread = region.spread(total // 4)
    size = max(total // 2, count)
    if influence.directions is None:  # A posterior has draws enough that no input need be run twice.
        assert calibration.draws is not None
        values = np.unique(calibration.draws.reshape(-1, values.shape[1]), axis=0)
    field = _field_inputs(influence, values)
    field = field[even_subset(len(field), size)] if len(field) > size else np.resize(field, (size, field.shape[1]))
    at_estimate = np.array(spread)
    at_estimate[:, influence.unknown] = calibration.estimate
    return region.nearest(np.concatenate([field, at_estimate, spread]))


def _less_common(values: Array, weights: Array, variance: Scalar, axes: tuple[int, ...]) -> Array:
    """Update V⁻¹ values for a noise of this variance that is common along `axes`, by Sherman and Morrison's formula.

    `weights` is V⁻¹ times a vector of ones.
    """
    total = 1 + variance * weights.sum(axes, keepdims=True)
    return values - weights * variance * values.sum(axes, keepdims=True) / total


@functools.partial(jax.jit, static_argnames="unknown")
def _measurements(
    source: tuple[Emulator, Scalar, Scalar], points: Points, unknown: tuple[int, ...]
) -> tuple[Float[Array, "rows T pasts L"], Float[Array, "rows T pasts q"], Float[Array, "rows q q"]]:
    """Give a run's pasts, the weights V⁻¹g of the sums that it measures, and the covariance g′V⁻¹g of their noise.

    g is the derivative of η in the parameters, and V the covariance of the run's working responses given the surface.
    A run has so many `series`, whose mean intercept has the variance `between`.
    """
    emulator, series, between = source
    memory = emulator.memory
    past = usual_pasts(emulator, points)

    def mean_after(change: Float[Array, " q"]) -> tuple[Array, tuple[Array, Array]]:
        moved = Points(jnp.asarray(points.inputs).at[:, np.array(unknown)].add(change), points.covariates)
        latent = gaussian_latent(emulator, moved, past, emulator.steps)
        return latent.mean, (latent.mean[..., None], latent.variance[..., None])

    slopes, (mean, variance) = jax.jacfwd(mean_after, has_aux=True)(jnp.zeros(len(unknown)))
    shares: Array | float = 1 / past.shape[2]
    if memory.state_count < np.inf:
        shares, _ = states_and_scores(mean, variance, Responses.unobserved(len(points.inputs), emulator.steps), memory)
    response = emulator.response_by_row(points, emulator.steps, past).with_last_axis()
    weights = series * shares * response.moments(mean, variance).weight

    # The nugget is common to the pasts of one step, and the intercept to all the cells.
    solved = _less_common(weights * slopes, weights, emulator.field.nugget, (2,))
    weights = _less_common(weights, weights, emulator.field.nugget, (2,))
    solved = _less_common(solved, weights, between, (1, 2))
    return (
        jnp.broadcast_to(past, (*solved.shape[:3], memory.size)),
        solved,
        jnp.einsum("ntsq,ntsp->nqp", solved, slopes),
    )


@jax.jit
def _error_sums(source: tuple[Emulator, Scalar], rows: tuple[Points, Pasts, Directions]) -> ErrorSums:
    """Give the weights of some runs' sums on the emulator's errors. The source says whether they share its Z_t."""
    emulator, same_z = source
    points, past, directions = rows
    latent = gaussian_latent(emulator, points, past, directions.shape[1])
    return error_sums(emulator, points, past, latent, directions, same_z)


def _sums_of_runs(
    fitted: Fitted, points: Points, past: Pasts, directions: Directions, steps: int, same_z: bool
) -> ErrorSums:
    """Give the weights of these runs' sums on the emulator's errors, a few runs at a time to bound the memory.

    The runs are lengthened to so many `steps`, so that the field's can be joined to the candidates'. A step that is
    added has no weight.
    """
    rows, length, pasts, size = directions.shape

    def padded(by_step: Array) -> Array:
        return pad_steps(np.broadcast_to(by_step, (rows, length, *by_step.shape[2:])), steps)

    source = Emulator.of(fitted).typical(), np.array(float(same_z))
    runs = Points(points.inputs, padded(points.covariates)), padded(past), padded(directions)
    return map_rows(_error_sums, source, runs, scratch_per_row(fitted, steps, pasts) * size)


def _measured(fitted: Fitted, points: Points, unknown: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Give the `_measurements` of runs at these points, a few at a time."""
    per_row = scratch_per_row(fitted, fitted.steps, usual_past_count(fitted.training.memory)) * (1 + len(unknown))
    return map_rows(_measurements, (Emulator.of(fitted).typical(), *fitted.new_run), points, per_row, unknown=unknown)


def _field_sums(fitted: Fitted, calibration: Calibration, steps: int) -> tuple[Inputs, ErrorSums]:
    """Give the scaled inputs and the weights of a copy of the field's runs for each plausible value.

    Series that were seen only through reports are taken to measure what runs would, over the steps that were reported.
    """
    influence, values = calibration._aim()
    scaling = fitted.training.scaling

    def copied(by_run: Array) -> Array:
        of_every_run = np.broadcast_to(by_run, (len(influence.controls), *by_run.shape[1:]))
        return np.concatenate([of_every_run] * len(values))

    inputs = scaling(_field_inputs(influence, values))
    covariates = copied(scaling.of_covariates(influence.covariates))
    if influence.past is None or influence.directions is None:
        covariates = covariates[:, : fitted.steps]
        length = covariates.shape[1]
        past, measured, _ = _measured(fitted, Points(inputs, pad_steps(covariates, fitted.steps)), influence.unknown)
        covariance = np.atleast_2d(np.cov(scaling.select(influence.unknown)(values).T))
        deviations = np.sqrt(covariance.diagonal()) + np.finfo(float).tiny
        cells = past[:, :length], measured[:, :length] @ (covariance / deviations)
    else:
        cells = copied(influence.past), copied(influence.directions)
    return inputs, _sums_of_runs(fitted, Points(inputs, covariates), *cells, steps, calibration.same_z)


def _covariance_and_noise(fitted: Fitted, calibration: Calibration, candidates: Points) -> tuple[Array, Array]:
    """Give the covariance of the sums of each candidate and then of each plausible value, and the candidates' noise."""
    influence, values = calibration._aim()
    runs = len(candidates.inputs)
    rows, length, _ = influence.covariates.shape
    size = len(influence.unknown)
    steps = max(length, fitted.steps)
    total = runs + rows * len(values)
    _, rank, _ = fitted.approximation.coupling.shape
    require_memory(
        8.0 * total * size * (4 * total * size + 3 * steps * rank),
        min(host_bytes(), device_bytes()),
        f"Aiming {runs} candidates at {rows} field runs",
        "Pass fewer candidates, or calibrate on fewer field runs.",
    )

    past, measured, noise = _measured(fitted, candidates, influence.unknown)
    of_candidates = candidates.inputs, _sums_of_runs(fitted, candidates, past, measured, steps, same_z=True)
    of_field = _field_sums(fitted, calibration, steps)
    inputs, sums = jax.tree.map(lambda *parts: np.concatenate(parts), of_candidates, of_field)
    groups = np.repeat(np.eye(runs + len(values)), [1] * runs + [rows] * len(values), axis=1)
    covariance = run(learnable_covariance, Emulator.of(fitted).typical(), inputs, sums, groups)
    return covariance, noise


class Aim:
    """How far a run at each candidate would lower the variance of the field's sums of one output's errors.

    That is summed over the plausible values, since the truth is not known.
    """

    def __init__(self, fitted: Fitted, calibration: Calibration, candidates: Points) -> None:
        self._covariance, self._noise = _covariance_and_noise(fitted, calibration, candidates)

    def _precisions(self, runs: Int[np.ndarray, " runs"]) -> Float[np.ndarray, "runs q q"]:
        """Give that of what each run measures. A run may measure nothing of some parameter."""
        floor = 1e-30 * np.eye(self._noise.shape[1])
        return np.linalg.pinv(self._covariance[runs, :, runs] + self._noise[runs] + floor, 1e-10, hermitian=True)

    def gains(self) -> Float[np.ndarray, " runs"]:
        runs, size, _ = self._noise.shape
        cross = self._covariance[:runs, :, runs:].reshape(runs, size, -1)
        return np.sum(cross * (self._precisions(np.arange(runs)) @ cross), axis=(1, 2))

    def add_run(self, at: int) -> None:
        (precision,) = self._precisions(np.array([at]))
        self._covariance = self._covariance - np.tensordot(
            self._covariance[:, :, at] @ precision, self._covariance[at], 1
        )
