"""`jbgp.log_likelihood`."""

import functools
from collections.abc import Mapping

import jax
from jaxtyping import Float

from jbgp._base.arguments import choice, flag
from jbgp._base.precision import has_tracer, numerics
from jbgp._base.types import Array, Data, Scalar
from jbgp._base.warnings import JbgpWarning, about, warn
from jbgp._data.covariates import Points, with_exposure
from jbgp._data.gaps import enrols_survivors, gap_warnings
from jbgp._memory.memory import Memory
from jbgp._model import Model, read_outputs
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.parts import Part, split_by_past
from jbgp._response.observed import Responses

_PATHS = 512


@functools.partial(jax.jit, static_argnames="plan")
def _score(emulator: Emulator, rows: tuple[Points, Part], plan: Plan) -> Float[Array, " rows"]:
    """Sum the log scores of each row of one part."""
    points, part = rows
    forecast, _ = part.forecast(emulator, points, plan)
    return forecast.log_score.sum(axis=(1, 2))


def _warn_of_missing_cells(responses: Responses, memory: Memory, late_entry: bool | None) -> None:
    """Warn if which cells are missing seems to depend on the responses."""
    for message in gap_warnings(responses, memory, "Y_new"):
        warn(message, JbgpWarning)
    if late_entry is None and enrols_survivors(responses, memory):
        warn(
            "Series in Y_new enter late, and too few of them have had their event by then. If they were enrolled only "
            "because they had not, crediting them with that survival understates the risk: pass late_entry=True. "
            "To confirm that they were followed from step 1, pass late_entry=False.",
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
    """Sum the one-step-ahead log predictive probabilities, or densities, of new series.

    It works under `jit`, `vmap` and `grad`, to second order, so it can be a `numpyro.factor`.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        Y_new: Series (n_new,), (n_new, steps) or (n_new, replicates, steps). A missing response adds
            nothing, and a missing lag is averaged over, as in `predict`. With `initial="unknown"`, the first
            responses are only lags. With several outputs it is a dict of any of them, which are scored jointly.
        same_z: Whether the new series share the training runs' Z_t. If not, Z_t follows its prior.
        trials: The numbers of trials, when `Y_new` holds counts of successes.
        covariates: Those that the model was fitted with, at the new rows and steps; see `fit`.
        late_entry: How to read a series that begins with missing cells. With True it was enrolled at its first
            response, which is then only a lag, as it is in `fit`. With False it ran unseen from step
            1, so that response is scored too. None is like False, but warns if only survivors seem to have entered.
        exposure: As in `predict`.
    """
    covariates = with_exposure(covariates, exposure)
    outputs = read_outputs(model)
    training = outputs[0].training
    plan = Plan(_PATHS, blind=False, same_z=flag("same_z", same_z))
    late_entry = choice("late_entry", late_entry, (None, False, True))
    table = training.read_inputs(X_new)
    series = training.read_series(Y_new, table, name="Y_new", trials=trials, skips="always").responses
    total = 0.0
    for fitted, responses in zip(outputs, training.memory.every_output(series), strict=True):
        if len(outputs) > 1 and not has_tracer(responses.trials) and not responses.trials.any():
            continue
        with about(fitted.spec.output):
            _warn_of_missing_cells(responses, fitted.training.memory, late_entry)
        points = fitted.training.points(table, covariates, responses, predicted=False)
        emulator = Emulator.of(fitted, points, responses)
        for part in split_by_past(responses, fitted.training.terms, bool(late_entry)):
            rows = points.take(part.rows), part
            total += map_rows(_score, emulator, rows, part.scratch(fitted, plan), plan=plan).sum()
    return total
