"""`jbgp.predict_curve`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy.special import ndtri

from jbgp._base.arguments import flag
from jbgp._base.arithmetic import normal_grid, smooth_root
from jbgp._base.meshes import varying_like
from jbgp._base.precision import has_tracer, numerics
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.types import Array, Count, Data, Pasts, Scalar
from jbgp._data.covariates import Points, with_exposure
from jbgp._fitting.model import Model, read_model
from jbgp._memory.interface import Memory
from jbgp._memory.recursion import state_weights
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.count_curve import count_curve
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.error_draws import ERROR_DRAWS, FixedNormals, eta_draws
from jbgp._prediction.filtering import filter_states, tally_history
from jbgp._prediction.fixed_paths import path_scratch
from jbgp._prediction.history import read_history
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.pasts import possible_pasts
from jbgp._prediction.predict import predict
from jbgp._prediction.prediction import Mixture, Prediction, prediction_of
from jbgp._prediction.scenarios import (
    Components,
    Scenarios,
    gaussian_scenarios,
    sampled_eta,
    sampled_scenarios,
    scratch_per_row,
)
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.interface import Response
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws

_BIN_CENTRES = np.linspace(-3, 3, 13)  # in normal scores
_BIN_WIDTH = 0.3
_INTERCEPTS = 25
_INTERCEPT_REACH = 4.5  # in standard deviations


def _smoothed(draws: Float[Array, "rows steps draws"], response: Response) -> Mixture:
    """Summarise draws of η by one normal for each of a few overlapping bins, which makes their quantiles smooth."""
    count = draws.shape[-1]
    normal_scores = ndtri((np.arange(count) + 0.5) / count)
    share_in_bin = np.exp(-(((normal_scores[:, None] - _BIN_CENTRES) / _BIN_WIDTH) ** 2) / 2)
    share_in_bin /= share_in_bin.sum(axis=1, keepdims=True)
    bin_average = share_in_bin / share_in_bin.sum(axis=0)

    level = draws.mean(axis=-1, keepdims=True)
    ordered = jnp.sort(draws - level, axis=-1, stable=False)
    mean = ordered @ bin_average
    variance = jnp.maximum(ordered**2 @ bin_average - mean**2, 0.0)
    weight = jnp.broadcast_to(share_in_bin.mean(axis=0), (len(draws), 1, 1, len(_BIN_CENTRES)))
    return Mixture(weight, (level + mean)[:, :, None], variance[:, :, None], response)


def _outcome_shares(
    eta: Components, noise: Components | None, emulator: Emulator, unobserved: Responses
) -> Float[Array, "outcomes rows steps draws"]:
    """Give the share of many series that have each outcome, over their pasts and any intercepts.

    `noise` is the variance of any part of η that each series draws anew at each step.
    """
    tally = tally_history(unobserved, emulator.response)

    def shares_at(intercept: Scalar) -> Float[Array, "outcomes rows steps draws"]:
        chances = emulator.response.chance(tally.values, eta + intercept, noise)
        return jnp.sum(state_weights(chances, tally.counts, emulator.memory) * chances, axis=3)

    if emulator.field.series_variance is None:
        return shares_at(0.0)
    nodes, weights = normal_grid(_INTERCEPTS, _INTERCEPT_REACH)

    @jax.checkpoint
    def add(total: Array, node: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        intercept, weight = node
        return total + weight * shares_at(intercept), None

    nothing = varying_like(jnp.zeros((len(tally.values), *eta[:, :, 0].shape)), eta)
    return lax.scan(add, nothing, (jnp.sqrt(emulator.field.series_variance) * nodes, weights))[0]


def _batch_count(memory: Memory) -> int:
    """Count the batches of error draws behind a band. A draw costs many times more with groups than with states."""
    return 1 if memory.states is None else 4


class _Simulators(NamedTuple):
    """The simulators that the emulator cannot tell apart, as batches of draws of η without any intercept."""

    scenarios: Scenarios  # of one new series, which give the curve's mean
    batch: Callable[[Count], Components]
    own_variance: Components  # of Z_t and the nugget


def _gaussian_simulators(emulator: Emulator, points: Points, past: Pasts, steps: int, same_z: bool) -> _Simulators:
    """Draw possible simulators from the Gaussian approximation. Without `same_z`, Z_t is left out of the draws."""
    latent = gaussian_latent(emulator, points, past, steps, same_z)
    own_variance = latent.own_variance if same_z else jnp.zeros_like(latent.own_variance)
    shared = dataclasses.replace(latent, series=None, own_variance=own_variance)
    batches = _batch_count(emulator.memory)
    return _Simulators(
        scenarios=gaussian_scenarios(emulator.field, points.inputs, past, latent, blind=True),
        batch=functools.partial(eta_draws, emulator.field, points.inputs, past, shared, batches=batches),
        own_variance=latent.own_variance[..., None, None],
    )


def _sampled_simulators(
    emulator: Emulator, draws: Draws, points: Points, past: Pasts, steps: int, same_z: bool
) -> _Simulators:
    """Take possible simulators evenly from the posterior draws, and draw what each leaves unknown of Z_t."""
    sampled = functools.partial(sampled_eta, emulator, draws, points, past, steps, same_z=same_z)
    mean, own_variance = sampled(jointly=True)
    batches = _batch_count(emulator.memory)

    def batch(number: Count) -> Components:
        chosen = (number * ERROR_DRAWS + jnp.arange(ERROR_DRAWS)) * mean.shape[-1] // (batches * ERROR_DRAWS)
        if not same_z:
            return mean[..., chosen]
        normals = FixedNormals(ERROR_DRAWS, number, batches)
        return mean[..., chosen] + smooth_root(own_variance) * normals("own", (steps, 1))

    return _Simulators(sampled_scenarios(emulator.field, *sampled()), batch, own_variance)


@functools.partial(jax.jit, static_argnames="same_z")
def _curve(source: tuple[Emulator, Draws | None], rows: tuple[Points, Responses], same_z: bool) -> Prediction:
    """Filter an unobserved series under each possible simulator, which gives that simulator's curve exactly.

    Without `same_z`, Z_t and the nugget are no part of a simulator, but noise that its curve averages over.
    """
    emulator, draws = source
    points, unobserved = rows
    response = emulator.response
    past = possible_pasts(emulator, points, unobserved)
    if draws is None:
        simulators = _gaussian_simulators(emulator, points, past, unobserved.steps, same_z)
    else:
        simulators = _sampled_simulators(emulator, draws, points, past, unobserved.steps, same_z)
    noise = None if same_z else simulators.own_variance

    def curves(number: Count) -> Float[Array, "rows steps draws"]:
        return response.link_of_chances(_outcome_shares(simulators.batch(number), noise, emulator, unobserved))

    by_batch = lax.map(curves, jnp.arange(_batch_count(emulator.memory)))
    drawn = jnp.moveaxis(by_batch, 0, 2).reshape(len(points.inputs), unobserved.steps, -1)
    mean = prediction_of(filter_states(simulators.scenarios, unobserved, emulator.memory)).mean
    return Prediction(mean, response.mean(drawn).var(axis=-1), _smoothed(drawn, response))


def _read_above(above: Any, fitted: Fitted) -> Scalar | None:
    """Check the `above` argument."""
    if above is None:
        return None
    if not fitted.training.memory.response.is_count:
        raise ValueError("above is a limit on counts, but the model is binary. Leave it out, or fit the counts.")
    if has_tracer(above):
        return 1.0 * above
    if np.ndim(above) or np.asarray(above).dtype.kind not in "fiu" or not 0 <= above < np.inf:
        raise ValueError(f"above={above!r} is not a count. Pass one number of at least 0.")
    return np.array(above, float)


def _scratch_of_groups(fitted: Fitted, draws: Draws | None, rows: int, steps: int) -> int:
    """Estimate how many numbers a filtered curve holds for each input, and refuse one that cannot be found."""
    memory = fitted.training.memory
    remedy = "Average the draws of jbgp.emulate."
    if memory.response.outcome_count is None:
        raise ValueError(f"model has a response with endlessly many outcomes, which a curve cannot sum over. {remedy}")
    pasts = memory.require_groups(steps, "A curve has no history", remedy)
    work = f"Predicting {rows} curves of {steps} steps"
    require_memory(24.0 * rows * steps * len(_BIN_CENTRES), host_bytes(), work, "Predict fewer rows at a time.")
    drawn = _batch_count(memory) * ERROR_DRAWS + pasts * (ERROR_DRAWS if draws is None else len(draws.shared))
    return scratch_per_row(fitted, steps, pasts) + steps * drawn


@numerics()
def predict_curve(
    model: Model,
    X_new: Data,
    steps: int | None = None,
    *,
    posterior: Posterior | None = None,
    covariates: Mapping[str, Data] | None = None,
    same_z: bool = True,
    above: float | None = None,
    exposure: Data | None = None,
) -> Prediction:
    """Give the distribution of P(y_t = 1 | x), the share of many runs at x that have a 1 at step t.

    For counts it is that of the mean count of many runs, or of the share of them that are `above` a limit.

    The pasts and any series effect are averaged out, so its intervals show the emulator's error alone. By default
    its mean is that of `predict` without a history. It is deterministic, and works under `jit`, `vmap` and `grad`.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        steps: How many steps, as in `predict`; by default T.
        posterior: As in `predict`.
        covariates: As in `predict`.
        same_z: Whether new runs share the training runs' Z_t, as they do a common driver. If not, as when that Z_t
            came from using the same seeds at every input, it and any nugget are averaged out too.
        above: For counts: give P(y_t > above | x).
        exposure: As in `predict`.

    Returns:
        A `Prediction` of the curve, which `jbgp.plots.over_time` draws.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
    memory = fitted.training.memory
    same_z = flag("same_z", same_z)
    limit = _read_above(above, fitted)
    is_count = memory.response.is_count
    if same_z and not (is_count or memory.size or fitted.options.series_effect):
        return predict(model, X_new, steps=steps, posterior=posterior, covariates=covariates)

    table = fitted.training.read_inputs(X_new)
    draws = read_draws(posterior, fitted)
    unobserved = read_history(None, steps, table, fitted)
    steps = unobserved.steps
    points = fitted.training.points(table, covariates, steps)
    warn_of_forecast(fitted, steps)

    emulator = Emulator.of(fitted, draws, points, limit)
    rows = points, unobserved
    if is_count:
        return map_rows(count_curve, (emulator, draws, limit), rows, path_scratch(fitted, steps), same_z=same_z)
    per_row = _scratch_of_groups(fitted, draws, len(table.cells), steps)
    return map_rows(_curve, (emulator, draws), rows, per_row, same_z=same_z)
