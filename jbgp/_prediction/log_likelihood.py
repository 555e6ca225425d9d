"""`jbgp.log_likelihood`."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arguments import choice, flag
from jbgp._base.precision import has_tracer, numerics
from jbgp._base.types import Array, Data, Scalar
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.cells import Cells, cells_by_row
from jbgp._data.covariates import Points, with_exposure
from jbgp._data.gaps import enrols_survivors, gap_warnings
from jbgp._fitting.model import Model, read_model
from jbgp._memory.absorbing import late_entries
from jbgp._memory.interface import Memory
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.count_mixture import log_chances_with_gaps
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.filtering import filter_states, forecast_cells
from jbgp._prediction.fixed_paths import path_scratch
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.pasts import possible_pasts
from jbgp._prediction.scenarios import gaussian_scenarios, grid_size_for, scratch_per_row
from jbgp._response.observed import Responses


@functools.partial(jax.jit, static_argnames=("same_z", "intercepts"))
def _of_cells(emulator: Emulator, rows: tuple[Points, Cells], same_z: bool, intercepts: int) -> Float[Array, " rows"]:
    """Score series whose states are all known. Their replicates are pooled, unless each has an intercept."""
    points, cells = rows
    latent = gaussian_latent(emulator, points, cells.past, cells.trials.shape[1], same_z)
    forecast = forecast_cells(latent, cells, intercepts)
    return forecast.log_score.sum(axis=(1, 2))


def _filtered_scores(emulator: Emulator, points: Points, series: Responses, same_z: bool) -> Float[Array, "rows steps"]:
    """Score one series for each row by filtering its states."""
    past = possible_pasts(emulator, points, series)
    latent = gaussian_latent(emulator, points, past, series.steps, same_z)
    mixture = filter_states(gaussian_scenarios(emulator.field, points.inputs, past, latent), series, emulator.memory)
    tally = emulator.response.tally(series.totals[:, 0], series.trials[:, 0])
    chances = emulator.response.chance(tally.values[..., None, None], mixture.mean, mixture.variance)
    return tally.log_score(jnp.sum(mixture.weight * chances, axis=(-2, -1)))


@functools.partial(jax.jit, static_argnames=("same_z", "late_entry"))
def _of_series(
    emulator: Emulator, rows: tuple[Points, Responses], same_z: bool, late_entry: bool
) -> Float[Array, " rows"]:
    """Score series that have missing responses, one replicate at a time."""
    points, responses = rows
    memory = emulator.memory
    score = log_chances_with_gaps if emulator.response.is_count else _filtered_scores

    def of_replicate(totals: Float[Array, "rows steps"], trials: Float[Array, "rows steps"]) -> Float[Array, " rows"]:
        series = Responses(totals[:, None], trials[:, None])
        log_scores = score(emulator, points, series, same_z)
        if late_entry:
            log_scores = jnp.where(late_entries(series)[:, 0], 0.0, log_scores)
        return log_scores[:, memory.skipped :].sum(axis=1)

    return jax.vmap(of_replicate, in_axes=1)(responses.totals, responses.trials).sum(axis=0)


def _warn_of_missing_cells(responses: Responses, memory: Memory, late_entry: bool | None) -> None:
    """Warn if which cells are missing seems to depend on the responses."""
    for message in gap_warnings(responses, memory, "Y_new"):
        warn(message, JbgpWarning)
    if late_entry is None and enrols_survivors(responses, memory):
        warn(
            "Series in Y_new enter late, and too few of them have had their event by then. If they were enrolled only "
            "because they had not, crediting them with that survival understates the risk: pass late_entry=True, "
            "which is what calibrate does. To confirm that they were followed from step 1, pass late_entry=False.",
            JbgpWarning,
        )


@numerics()
def log_likelihood(
    model: Model,
    X_new: Data,
    Y_new: Data,
    *,
    same_z: bool = True,
    trials: Data | None = None,
    covariates: Mapping[str, Data] | None = None,
    late_entry: bool | None = None,
    exposure: Data | None = None,
) -> Scalar:
    """Sum the one-step-ahead log predictive probabilities of new series.

    It works under `jit`, `vmap` and `grad`, to second order, so it can be a `numpyro.factor`.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        Y_new: Series (n_new,), (n_new, steps) or (n_new, replicates, steps). A missing response adds
            nothing, and a missing lag is averaged over, as in `predict`. With `initial="unknown"`, the first
            responses are only lags.
        same_z: Whether the new series share the training runs' Z_t. If not, Z_t follows its prior.
        trials: The numbers of trials, when `Y_new` holds counts of successes.
        covariates: Those that the model was fitted with, at the new rows and steps; see `fit`.
        late_entry: How to read a series that begins with missing cells. With True it was enrolled at its first
            response, which is then only a lag, as it is in `fit` and `calibrate`. With False it ran unseen from step
            1, so that response is scored too. None is like False, but warns if only survivors seem to have entered.
        exposure: As in `predict`.
    """
    covariates = with_exposure(covariates, exposure)
    fitted = read_model(model)
    training = fitted.training
    memory = training.memory
    same_z = flag("same_z", same_z)
    table = training.read_inputs(X_new)
    responses = training.read_series(Y_new, table, name="Y_new", trials=trials, skips="always").responses
    _warn_of_missing_cells(responses, memory, choice("late_entry", late_entry, (None, False, True)))
    points = training.points(table, covariates, responses, predicted=False)
    emulator = Emulator.of(fitted, points, responses)
    needs_no_past = not memory.size and (memory.response.is_count or not has_tracer(responses))
    if responses.complete or needs_no_past:
        cells = cells_by_row(responses, memory, apart=fitted.options.series_effect)
        intercepts = grid_size_for(responses) if fitted.options.series_effect else 0
        per_row = scratch_per_row(fitted, responses.steps, cells.trials.shape[2])
        return map_rows(_of_cells, emulator, (points, cells), per_row, same_z=same_z, intercepts=intercepts).sum()
    replicates = responses.trials.shape[1]
    if memory.response.is_count:
        per_row = replicates * path_scratch(fitted, responses.steps)
    else:
        cause = "Y_new is incomplete or traced"
        groups = memory.require_groups(responses.steps, cause, "Pass complete, concrete series.")
        per_row = scratch_per_row(fitted, responses.steps, groups * replicates)
    enters_late = bool(late_entry) and memory.size > 0
    return map_rows(_of_series, emulator, (points, responses), per_row, same_z=same_z, late_entry=enters_late).sum()
