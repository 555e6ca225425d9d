"""`jbgp.predict`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np

from jbgp._base.precision import has_tracer, is_traced, numerics
from jbgp._base.pytree import read_only
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.types import Array, Data
from jbgp._data.covariates import Points, with_exposure
from jbgp._fitting.model import Model, read_model
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.count_mixture import PATH_COMPONENTS, count_mixture
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.filtering import filter_states
from jbgp._prediction.fixed_paths import path_scratch
from jbgp._prediction.history import read_history, states_are_known
from jbgp._prediction.pasts import pasts_to_consider
from jbgp._prediction.prediction import Deferred, Mixture, Prediction, prediction_of
from jbgp._prediction.scenarios import INTERCEPTS_FOR_A_DRAW, grid_size, scenarios_at, scratch_per_row
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.counts import QUANTILE_DRAWS
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws, Posterior, read_draws

Source: TypeAlias = tuple[Emulator, Draws | None]
Rows: TypeAlias = tuple[Points, Responses]


def _mixture(source: Source, rows: Rows, known: bool, blind: bool) -> Mixture:
    """Filter each row's history. Its states may all be `known`; or it is `blind` if none of it was observed."""
    emulator, draws = source
    points, history = rows
    if emulator.response.is_count:
        return count_mixture(emulator, draws, points, history, known, blind)
    past = pasts_to_consider(emulator, points, history, known)
    scenarios = scenarios_at(emulator, draws, points, past, history.steps, blind)
    return filter_states(scenarios, history, emulator.memory)


@functools.partial(jax.jit, static_argnames=("known", "blind"))
def _predict(source: Source, rows: Rows, known: bool, blind: bool) -> Prediction:
    """Give the whole prediction for some rows."""
    return prediction_of(_mixture(source, rows, known, blind))


def _moments(source: Source, rows: Rows, known: bool, blind: bool) -> tuple[Array, Array]:
    """Give a prediction's mean and variance alone, so that its large mixture stays on the device."""
    found = _predict(source, rows, known, blind)
    return found.mean, found.variance


@dataclasses.dataclass(frozen=True)
class _Components:
    """A `Deferred.build` that can be compared and pickled."""

    known: bool
    blind: bool

    def __call__(self, source: Source, rows: Rows) -> Mixture:
        return _mixture(source, rows, self.known, self.blind).blurred()


def _sizes(fitted: Fitted, draws: Draws | None, steps: int, known: bool) -> tuple[int, int]:
    """Count the normals in one row's mixture, and estimate how many numbers it takes to find them."""
    memory = fitted.training.memory
    if memory.response.is_count and not known:
        return steps * PATH_COMPONENTS, path_scratch(fitted, steps)
    pasts = 1 if known else int(memory.group_count(steps))
    components = steps * pasts * (1 if draws is None else len(draws.shared))
    if fitted.options.series_effect:
        components *= grid_size(steps) if draws is None else INTERCEPTS_FOR_A_DRAW
    if draws is None:
        return components, scratch_per_row(fitted, steps, pasts)
    for_quantiles = steps * QUANTILE_DRAWS * memory.response.is_count
    return components, 2 * components + for_quantiles + draws.field.transient.process.scratch


@numerics()
def predict(
    model: Model,
    X_new: Data,
    history: Data | None = None,
    steps: int | None = None,
    posterior: Posterior | None = None,
    *,
    covariates: Mapping[str, Data] | None = None,
    exposure: Data | None = None,
) -> Prediction:
    """Give the distribution of p, or of the count, at new inputs, given the training data.

    It works under `jit`, `vmap` and `grad`, to second order.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d). Labelled ones are matched to the training columns, and the history to them.
        history: The observed series (n_new, steps). Column t of the result uses only the columns before t,
            through the lags and any series effect. Missing cells, or all of them without a history, are averaged
            over: exactly, or for counts by simulating them along fixed paths.
        steps: How many steps to predict: by default the history's length, or else T. Past T, Z_t follows
            its prior, and an evolving surface carries on with growing uncertainty.
        posterior: Draws from `sample_posterior`, for the paper's Monte Carlo predictor. Without them the
            Gaussian approximation at the mode is used, with the uncertainty of the coefficients.
        covariates: Those that the model was fitted with, at the new rows and steps; see `fit`.
        exposure: That of the new rows and steps, if the model was fitted with one. 1 gives a rate.

    Returns:
        The `Prediction`.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
    memory = fitted.training.memory
    table = fitted.training.read_inputs(X_new)
    series = read_history(history, steps, table, fitted)
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    tells_blind_apart = fitted.options.series_effect or memory.response.is_count
    blind = tells_blind_apart and not has_tracer(series) and not series.trials.any()
    known = states_are_known(series, memory)
    draws = read_draws(posterior, fitted)
    warn_of_forecast(fitted, series.steps)

    components, per_row = _sizes(fitted, draws, series.steps, known)
    source = (Emulator.of(fitted, draws, points, series), draws)
    rows = (points, series)
    is_large = draws is not None or (memory.response.is_count and not known)
    deferred = is_large and not is_traced(source, rows)
    require_memory(
        24.0 * (len(table.cells) * series.steps + components if deferred else len(table.cells) * components),
        host_bytes(),
        f"Predicting {len(table.cells)} inputs and {series.steps} steps",
        "Predict fewer rows at a time" + ("." if draws is None else ", or pass posterior.thin(10)."),
    )
    if not deferred:
        return map_rows(_predict, source, rows, per_row, known=known, blind=blind)
    mean, variance = map_rows(_moments, source, rows, per_row, known=known, blind=blind)
    own_rows = read_only(jax.tree.map(np.array, rows))
    return Prediction(mean, variance, Deferred(own_rows, source, _Components(known, blind), per_row, memory.response))
