"""`jbgp.log_likelihood`."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.precision import has_tracer, numerics
from jbgp._base.types import Array, Data, Scalar
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.absorption import late_entries
from jbgp._data.arguments import choice, flag
from jbgp._data.cells import Cells, build_cells, lag_patterns
from jbgp._data.covariates import Points
from jbgp._data.gaps import enrols_survivors, gap_warnings
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._data.terms import Terms
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.lag_states import check_recursion
from jbgp._kernels.likelihood import log_score
from jbgp._kernels.logit_normal import expectation
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.latent import Emulator, gaussian_latent
from jbgp._prediction.mixture import gaussian_mixture
from jbgp._prediction.predict import scratch_per_row
from jbgp._prediction.series import nodes_for, one_step


def cells_by_row(responses: Responses, terms: Terms) -> Cells:
    """Counts as (n, T, pasts), so that replicates cost nothing unless each has an intercept."""
    return jax.tree.map(
        lambda array: array.swapaxes(0, 1), build_cells(responses, terms.past, apart=terms.series_effect)
    )


@functools.partial(jax.jit, static_argnames=("same_z", "nodes"))
def _of_counts(emulator: Emulator, rows: tuple[Points, Cells], same_z: bool, nodes: int) -> Float[Array, " rows"]:
    points, cells = rows
    yes, no = one_step(gaussian_latent(emulator, points, cells.lags, cells.trials.shape[1], same_z), cells, nodes)
    return log_score(cells.successes, cells.trials, yes, no).sum(axis=(1, 2))


@functools.partial(jax.jit, static_argnames=("same_z", "late_entry"))
def _of_series(
    emulator: Emulator, rows: tuple[Points, Responses], same_z: bool, late_entry: bool
) -> Float[Array, " rows"]:
    points, responses = rows
    lags = lag_patterns(emulator.terms.order)[None, None]
    latent = gaussian_latent(emulator, points, lags, responses.steps, same_z)
    mixture_after = gaussian_mixture(emulator, points.inputs, lags, latent)

    def one_replicate(
        successes: Float[Array, "rows steps"], trials: Float[Array, "rows steps"]
    ) -> Float[Array, " rows"]:
        series = Responses(successes[:, None], trials[:, None])
        mixture = mixture_after(series)
        both = expectation(jnp.stack([mixture.mean, -mixture.mean]), mixture.variance)
        yes, no = jnp.sum(mixture.weight * both, axis=(-2, -1))
        scores = log_score(successes, trials, yes, no)
        if late_entry:
            scores = jnp.where(late_entries(series)[:, 0], 0.0, scores)
        return scores[:, emulator.terms.past.skipped :].sum(axis=1)

    return jax.vmap(one_replicate, in_axes=1)(responses.successes, responses.trials).sum(axis=0)


def _warn_of_missing_cells(responses: Responses, past: Past, late_entry: bool | None) -> None:
    for message in gap_warnings(responses, past, "Y_new"):
        warn(message, JbgpWarning)
    if late_entry is None and enrols_survivors(responses, past):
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
) -> Scalar:
    """The sum of the one-step-ahead log predictive probabilities of new series.

    It works under `jit`, `vmap` and `grad`, to second order, so it can be a `numpyro.factor`.

    Args:
        model: A fitted model.
        X_new: Inputs (n_new, d).
        Y_new: Series (n_new,), (n_new, steps) or (n_new, replicates, steps). A missing response adds
            nothing, and a missing lag is averaged over, as in `predict`. With `initial="unknown"`, the first
            responses are only lags.
        same_z: Whether the new series share the training runs' Z_t. If not, Z_t follows its prior.
        trials: The numbers of trials, when `Y_new` holds counts.
        covariates: Those that the model was fitted with, at the new rows and steps; see `fit`.
        late_entry: How to read a series that begins with missing cells. With True it was enrolled at its first
            response, which is then only a lag, as it is in `fit` and `calibrate`. With False it ran unseen from step
            1, so that response is scored too. None is like False, but warns if only survivors seem to have entered.
    """
    fitted = read_model(model)
    training = fitted.training
    same_z = flag("same_z", same_z)
    table = training.read_inputs(X_new)
    order = training.terms.order
    responses = training.read_series(Y_new, table, name="Y_new", trials=trials, skips="always").responses
    _warn_of_missing_cells(responses, training.terms.past, choice("late_entry", late_entry, (None, False, True)))
    points = training.points(table, covariates, responses, predicted=False)
    emulator = Emulator.of(fitted, points, responses)
    if responses.complete or (order == 0 and not has_tracer(responses)):
        cells = cells_by_row(responses, training.terms)
        nodes = nodes_for(responses) if training.terms.series_effect else 0
        per_row = scratch_per_row(fitted, responses.steps, cells.trials.shape[2])
        return map_rows(_of_counts, emulator, (points, cells), per_row, same_z=same_z, nodes=nodes).sum()
    check_recursion(order, "Y_new is incomplete or traced", "Pass complete, concrete series.")
    per_row = scratch_per_row(fitted, responses.steps, 2**order * responses.trials.shape[1])
    enters_late = bool(late_entry) and order > 0
    return map_rows(_of_series, emulator, (points, responses), per_row, same_z=same_z, late_entry=enters_late).sum()
