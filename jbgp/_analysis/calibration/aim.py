"""The simulator runs that most narrow a calibration.

To first order, the emulator's errors move the estimate by one weighted sum over the field's cells for each parameter.
A new run measures sums of the same kind at its own input, with weights from the emulator's derivative in the
parameters there. All these sums are jointly normal, so the gain from any batch of runs is known before they are made.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.influence import Influence
from jbgp._analysis.calibration.losses import response_weight, with_unknown
from jbgp._analysis.calibration.result import Calibration
from jbgp._base.memory import device_bytes, host_bytes, require_memory
from jbgp._base.precision import run
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Inputs, Scalar
from jbgp._data.arguments import instance
from jbgp._data.box import Box
from jbgp._data.cells import lag_patterns, which_pattern
from jbgp._data.covariates import Points
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import past_weights
from jbgp._kernels.logit_normal import expectation
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.error_covariance import learnable_covariance
from jbgp._prediction.latent import Emulator, gaussian_latent, pad_steps
from jbgp._prediction.predict import scratch_per_row
from jbgp._record.fitted import Fitted


def _read_calibration(calibration: Calibration, fitted: Fitted) -> tuple[Influence, Float[np.ndarray, "values q"]]:
    """Check a `calibration` argument, and give its influence and the plausible values of its parameters."""
    instance("calibration", calibration, Calibration, "the result of jbgp.calibrate")
    influence, values = calibration._aim()
    training = fitted.training
    theirs = influence.input_names, influence.covariate_names, influence.lags.shape[-1]
    ours = (training.names, training.terms.covariates, training.terms.order)
    if theirs != ours:
        raise ValueError(
            f"calibration is of a model whose inputs, covariates and lag order are {theirs}, but this model's are "
            f"{ours}. Call jbgp.calibrate on this model."
        )
    return influence, values


def _field_inputs(influence: Influence, values: Float[Array, "values q"]) -> Inputs:
    """The field's runs at each of the values in turn."""
    return np.concatenate([with_unknown(influence.controls, value, influence.unknown) for value in values])


def aimed_candidates(region: Box, fitted: Fitted, calibration: Calibration, count: int, total: int) -> Inputs:
    """About `total`: the field's own inputs, enough for every run; the box at the estimate; and the whole box."""
    influence, values = _read_calibration(calibration, fitted)
    spread = region.spread(total // 4)
    field = _field_inputs(influence, values)
    size = max(total // 2, count)
    field = field[even_subset(len(field), size)] if len(field) > size else np.resize(field, (size, field.shape[1]))
    at_estimate = np.array(spread)
    at_estimate[:, influence.unknown] = calibration.estimate
    return region.nearest(np.concatenate([field, at_estimate, spread]))


@functools.partial(jax.jit, static_argnames="unknown")
def _measurements(
    source: tuple[Emulator, Scalar, Scalar], points: Points, unknown: tuple[int, ...]
) -> tuple[Float[Array, "rows T pasts q"], Float[Array, "rows q q"]]:
    """The weights V⁻¹g of a run's sums, and the covariance g′V⁻¹g of their noise.

    g is the logit's derivative in the parameters, and V the covariance of the run's working responses given the
    surface. They come from so many `series`, whose mean intercept has the variance `between`.
    """
    emulator, series, between = source
    steps = len(emulator.approximation.weights)
    lags = lag_patterns(emulator.terms.order)[None, None]

    def logit(change: Float[Array, " q"]) -> tuple[Array, tuple[Array, Array]]:
        moved = Points(jnp.asarray(points.inputs).at[:, np.array(unknown)].add(change), points.covariates)
        latent = gaussian_latent(emulator, moved, lags, steps)
        return latent.mean, (expectation(latent.mean, latent.variance), response_weight(latent))

    slopes, (chance, weights) = jax.jacfwd(logit, has_aux=True)(jnp.zeros(len(unknown)))
    unobserved = Responses(*jnp.zeros((2, len(points.inputs), 1, steps)))
    weights = series * weights[..., None] * past_weights(chance[..., None], unobserved, emulator.terms.past)

    def less_common(values: Array, ones: Array, variance: Scalar, axes: tuple[int, ...]) -> Array:
        """Sherman and Morrison's update of V⁻¹ for a noise that is common along `axes`."""
        total = 1 + variance * ones.sum(axes, keepdims=True)
        return values - ones * variance * values.sum(axes, keepdims=True) / total

    nugget = emulator.approximation.field.nugget
    solved, ones = (less_common(values, weights, nugget, (2,)) for values in (weights * slopes, weights))
    solved = less_common(solved, ones, between, (1, 2))
    return solved, jnp.einsum("ntsq,ntsp->nqp", solved, slopes)


@jax.jit
def _joint_covariance(
    emulator: Emulator,
    points: Points,
    directions: Float[Array, "rows steps pasts q"],
    groups: Float[Array, "g rows"],
    same_z: Float[Array, " rows"],
) -> Float[Array, "g q g q"]:
    lags = lag_patterns(emulator.terms.order)[None, None]
    latent = gaussian_latent(emulator, points, lags, directions.shape[1])
    return learnable_covariance(emulator, points, lags, latent, directions, groups, same_z)


def _greedy(covariance: Float[np.ndarray, "g q g q"], noise: Float[Array, "runs q q"], count: int) -> list[int]:
    """The first groups are the runs. Each choice most lowers the summed variance of the others, given the earlier."""
    runs = np.arange(len(noise))
    chosen = list[int]()
    for _ in range(count):
        # A run may measure nothing of some parameter.
        precision = np.linalg.pinv(covariance[runs, :, runs] + noise + 1e-30 * np.eye(noise.shape[1]), 1e-10, True)
        cross = covariance[: len(runs), :, len(runs) :].reshape(*noise.shape[:2], -1)
        gain = np.sum(cross * (precision @ cross), axis=(1, 2))
        gain[chosen] = -np.inf
        best = int(np.argmax(gain))
        chosen.append(best)
        covariance = covariance - np.tensordot(covariance[:, :, best] @ precision[best], covariance[best], 1)
    return chosen


def aimed_runs(fitted: Fitted, calibration: Calibration, candidates: Points, count: int) -> list[int]:
    """Which candidates to run. The gain is summed over the plausible values, since the truth is not known."""
    influence, values = _read_calibration(calibration, fitted)
    training = fitted.training
    runs = len(candidates.inputs)
    rows, length, _, size = influence.directions.shape
    steps = max(length, fitted.steps)
    total = runs + rows * len(values)
    per_row = scratch_per_row(fitted, steps, 2**training.terms.order)
    require_memory(
        8.0 * total * (4 * total * size**2 + 3 * per_row * size),
        min(host_bytes(), device_bytes()),
        f"Aiming {runs} candidates at {rows} field runs",
        "Pass fewer candidates, or calibrate on fewer field runs.",
    )

    emulator = Emulator.of(fitted).typical()
    measured, noise = map_rows(
        _measurements, (emulator, *fitted.new_run), candidates, per_row * (1 + size), unknown=influence.unknown
    )

    def joined(of_candidates: Array, of_field: Array) -> Array:
        return np.concatenate([pad_steps(of_candidates, steps), *[pad_steps(of_field, steps)] * len(values)])

    by_pattern = which_pattern(influence.lags).swapaxes(2, 3) @ influence.directions
    covariates = np.broadcast_to(candidates.covariates, (runs, fitted.steps, influence.covariates.shape[-1]))
    points = Points(
        np.concatenate([candidates.inputs, training.scaling(_field_inputs(influence, values))]),
        joined(covariates, training.scaling.of_covariates(influence.covariates)),
    )
    groups = np.repeat(np.eye(runs + len(values)), [1] * runs + [rows] * len(values), axis=1)
    same_z = np.where(np.arange(total) < runs, 1.0, calibration.same_z)
    return _greedy(run(_joint_covariance, emulator, points, joined(measured, by_pattern), groups, same_z), noise, count)
