"""The way from the arguments of `fit` to a fitted model, which `fit_emulator` takes too."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jbgp._base.precision import float64
from jbgp._base.progress import progress_bar
from jbgp._base.threads import one_blas_thread
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.bounds import inputs_in_box, read_input_box, warn_if_outside_box
from jbgp._data.categories import Levels
from jbgp._data.containers import Labelled
from jbgp._data.covariates import (
    Needs,
    covariate_directions,
    covariate_names,
    covariate_scaling,
    read_covariates,
    with_exposure,
)
from jbgp._data.estimable import check_full_rank, check_responses_vary
from jbgp._data.inputs import default_names, read_log_inputs, read_training_inputs
from jbgp._data.responses import Series, check_poolable, read_series
from jbgp._data.scaling import Scaling
from jbgp._data.training import Training, assemble
from jbgp._fitting.gaps import fitted_across_gaps
from jbgp._fitting.restraint import restrained
from jbgp._memory.absorbing import check_absorbed
from jbgp._record.fitted import Fitted
from jbgp._record.fixed import with_fixed, with_prior_scales
from jbgp._record.options import Options, chosen_effects
from jbgp._record.specification import Specification
from jbgp._reporting.problems import data_warnings, problems
from jbgp._response.interface import Response
from jbgp._search.budget import Budget
from jbgp._search.state import Search
from jbgp._search.stepper import Stepper
from jbgp._search.strategy import find_estimates
from jbgp._solvers.placement import read_mesh

_NEEDING_DATA = ("nugget", "fixed", "prior_scales")  # These options can be checked only once X has been read.


class Runs(NamedTuple):
    """X and Y, checked."""

    table: Labelled
    column_names: tuple[str, ...] | None
    levels: Levels
    series: Series

    @classmethod
    def read(cls, X: Any, Y: Any, trials: Any, response: Response) -> "Runs":
        table, column_names, levels = read_training_inputs(X)
        series = read_series(Y, table.cells.shape, trials=trials, response=response, rows=table.axes[0])
        return cls(table, column_names, levels, series)

    @property
    def names(self) -> tuple[str, ...]:
        return self.column_names or default_names(self.table.cells.shape[1])


def read_options(arguments: Mapping[str, Any]) -> Options:
    """Check those of the `arguments` of `fit` that need no data."""
    plain = {name: arguments[name] for name in vars(Options()) if name in arguments and name not in _NEEDING_DATA}
    return Options(**plain, effects=chosen_effects({**arguments, "history": arguments["memory"] == "history"}))


def _specify(runs: Runs, options: Options, arguments: Mapping[str, Any], covariates: Any) -> Specification:
    """Add to the options what the data decide, and the options that name inputs or parameters."""
    responses = runs.series.responses
    response = options.bare_response().scaled_to(responses)
    spec = Specification(options, response, responses.span, levels=runs.levels, covariates=covariate_names(covariates))
    options.check_orders(responses.steps)
    check_poolable(arguments["trials"], spec.memory.size, "Y")
    spec = with_fixed(spec, arguments["fixed"], arguments["nugget"], runs.names, runs.table.axes[1])
    return with_prior_scales(spec.for_steps(responses.steps), arguments["prior_scales"])


def _training(runs: Runs, spec: Specification, arguments: Mapping[str, Any], covariates: Any) -> Training:
    """Scale the inputs and the covariates, and gather the responses into cells."""
    table, column_names, levels, series = runs
    inputs = table.cells
    names = runs.names
    columns = table.axes[1]
    logged = read_log_inputs(arguments["log_inputs"], inputs, names, levels)
    terms = spec.terms(names)
    check_absorbed(series.responses, spec.options.absorbing, "Y")
    extent = np.stack([inputs.min(axis=0), inputs.max(axis=0)], 1)
    limits = read_input_box(arguments["box"], names, extent, columns, levels, holds_data=True)
    warn_if_outside_box(inputs, limits, names)
    directions = dict.fromkeys(spec.covariates, "cell")
    needs = Needs.to_fit(series.responses, terms.memory)
    values = read_covariates(covariates, directions, spec.covariates, (series.rows, series.steps), needs, exact=True)
    scaling = Scaling.of_box(limits, inputs, logged, covariate_scaling(values, spec.covariates))
    return dataclasses.replace(
        assemble(inputs, series.responses, values, scaling, terms, column_names, (series.rows, columns, series.steps)),
        covariate_directions=covariate_directions(values),
        box_given=inputs_in_box(arguments["box"], names, columns, levels),
    )


def fit_runs(runs: Runs, options: Options, arguments: Mapping[str, Any], preset: bool = False) -> Fitted:
    """Fit these runs with the rest of the `arguments` of `fit`, which `fit_emulator` chose if they are a `preset`."""
    covariates = with_exposure(arguments["covariates"], arguments["exposure"])
    spec = dataclasses.replace(_specify(runs, options, arguments, covariates), preset=preset)
    training = _training(runs, spec, arguments, covariates)
    fitted = estimate(training, spec, arguments["progress"], arguments["mesh"])
    for message in data_warnings(training, spec):
        warn(message, JbgpWarning)
    return fitted


def estimate(
    training: Training, spec: Specification, progress: bool | None = False, mesh: jax.sharding.Mesh | None = None
) -> Fitted:
    """Fit checked data, and warn of any problem."""
    placement = read_mesh(mesh)
    Budget.of(training, spec, placement.mesh).first_ranks()
    check_responses_vary(training)

    def searched(runs: Training) -> Fitted:
        design = runs.design
        check_full_rank(runs, design)
        stepper = Stepper(runs, design, placement, bar.update)

        def fit_with(spec: Specification) -> Fitted:
            return find_estimates(Search.of(stepper, spec))

        return restrained(fit_with(spec), fit_with)

    with one_blas_thread(), float64(), progress_bar(progress, "Fitting") as bar:
        fitted = fitted_across_gaps(training, searched)
    for message, category in problems(fitted):
        warn(message, category)
    return fitted
