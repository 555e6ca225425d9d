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
from jbgp._model import Model, read_model
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.history import read_history
from jbgp._prediction.prediction import Deferred, Mixture, Prediction, prediction_of
from jbgp._prediction.scenarios import INTERCEPTS_FOR_A_DRAW, grid_size, scratch_per_row
from jbgp._prediction.unseen import mixture_after_known, mixture_after_unseen, past_count, states_are_known
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import warn_of_forecast
from jbgp._response.observed import Responses
from jbgp._response.quantiles import QUANTILE_DRAWS
from jbgp._sampling.posterior import Draws, Posterior, read_draws

PATHS = 2048
"""So many fixed paths leave a mean count about 2% of one run's standard deviation out."""

Source: TypeAlias = tuple[Emulator, Draws | None]
Rows: TypeAlias = tuple[Points, Responses]


def _mixture(source: Source, rows: Rows, plan: Plan | None) -> Mixture:
    """Give η after each row's history. There is no plan for an average if all its states are known."""
    return mixture_after_known(*source, *rows) if plan is None else mixture_after_unseen(*source, *rows, plan)


@functools.partial(jax.jit, static_argnames="plan")
def _predict(source: Source, rows: Rows, plan: Plan | None) -> Prediction:
    """Give the whole prediction for some rows."""
    return prediction_of(_mixture(source, rows, plan))


def _moments(source: Source, rows: Rows, plan: Plan | None) -> tuple[Array, Array]:
    """Give a prediction's mean and variance alone, so that its large mixture stays on the device."""
    found = _predict(source, rows, plan)
    return found.mean, found.variance


@dataclasses.dataclass(frozen=True)
class _Components:
    """A `Deferred.build` that can be compared and pickled."""

    plan: Plan | None

    def __call__(self, source: Source, rows: Rows) -> Mixture:
        return _mixture(source, rows, self.plan).blurred()


def _sizes(fitted: Fitted, draws: Draws | None, steps: int, plan: Plan | None) -> tuple[int, int]:
    """Count the normals in one cell's mixture, and estimate how many numbers it takes to find those of a row."""
    memory = fitted.training.memory
    normals = 1 if plan is None else past_count(memory, steps, plan)
    if plan is not None and memory.state_count == np.inf:
        return normals, plan.scratch(fitted, steps)
    if draws is None:
        return normals * (grid_size(steps) if fitted.spec.series_effect else 1), scratch_per_row(fitted, steps, normals)
    normals *= len(draws.shared) * (INTERCEPTS_FOR_A_DRAW if fitted.spec.series_effect else 1)
    return normals, steps * (2 * normals + QUANTILE_DRAWS) + draws.field.transient.process.scratch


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
    output: str | None = None,
) -> Prediction:
    """Give the distribution of p, or of the response itself, at new inputs, given the training data.

    It works under `jit`, `vmap` and `grad`, to second order.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d). Labelled ones are matched to the training columns, and the history to them.
        history: The observed series (n_new, steps). Column t of the result uses only the columns before t,
            through the lags and any series effect. Missing cells, or all of them without a history, are averaged
            over: exactly for a few binary lags, and otherwise along fixed paths.
        steps: How many steps to predict: by default the history's length, or else T. Past T, Z_t follows
            its prior, and an evolving surface carries on with growing uncertainty.
        posterior: Draws from `sample_posterior`, for the paper's Monte Carlo predictor. Without them the
            Gaussian approximation at the mode is used, with the uncertainty of the coefficients.
        covariates: Those that the model was fitted with, at the new rows and steps; see `fit`.
        exposure: That of the new rows and steps, if the model was fitted with one. 1 gives a rate.
        output: The one to describe, if the model has several. The history is then a dict of any of them.

    Returns:
        The `Prediction`.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model, output)
    memory = fitted.training.memory
    table = fitted.training.read_inputs(X_new)
    series = read_history(history, steps, table, fitted)
    points = fitted.training.points(table, covariates, series.steps if history is None else series)
    is_blind = not has_tracer(series) and not any(own.trials.any() for own in (series, *series.others))
    tells_blind_apart = fitted.spec.series_effect or memory.state_count == np.inf
    ahead = memory.place > 0
    plan = None
    if ahead or not states_are_known(series, memory):
        plan = Plan(PATHS, blind=is_blind and tells_blind_apart, ahead=ahead)
    draws = read_draws(posterior, fitted)
    warn_of_forecast(fitted, series.steps)
    normals, per_row = _sizes(fitted, draws, series.steps, plan)
    source = (Emulator.of(fitted, draws, points, series), draws)
    rows = (points, series)
    deferred = (draws is not None or normals >= PATHS) and not is_traced(source, rows)
    require_memory(
        24.0 * series.steps * (len(table.cells) + normals if deferred else len(table.cells) * normals),
        host_bytes(),
        f"Predicting {len(table.cells)} inputs and {series.steps} steps",
        "Predict fewer rows at a time" + ("." if draws is None else ", or pass posterior.thin(10)."),
    )
    if not deferred:
        return map_rows(_predict, source, rows, per_row, plan=plan)
    mean, variance = map_rows(_moments, source, rows, per_row, plan=plan)
    own_rows = read_only(jax.tree.map(np.array, rows))
    return Prediction(mean, variance, Deferred(own_rows, source, _Components(plan), per_row, memory.response))
