"""The way from the arguments of `fit` to training data and a specification, which `fit_emulator` takes too."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbgp._base.warnings import about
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
from jbgp._data.endings import check_direction
from jbgp._data.inputs import default_names, read_log_inputs
from jbgp._data.outputs import together
from jbgp._data.responses import Series, check_poolable, read_series
from jbgp._data.scaling import Scaling
from jbgp._data.training import Training, assemble
from jbgp._memory.absorbing import check_absorbed, completed
from jbgp._record.fixed import with_fixed, with_prior_scales
from jbgp._record.options import Options, chosen_effects
from jbgp._record.specification import Specification, in_company
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

_NEEDING_DATA = ("nugget", "fixed", "prior_scales")  # These options can be checked only once X has been read.


class Runs(NamedTuple):
    """X and Y, checked."""

    table: Labelled
    column_names: tuple[str, ...] | None
    levels: Levels
    series: Series

    @classmethod
    def read(cls, inputs: Any, Y: Any, trials: Any, response: Response) -> "Runs":
        """Read Y beside `inputs` that `read_training_inputs` gave."""
        table, column_names, levels = inputs
        series = read_series(Y, table.cells.shape, trials=trials, response=response, rows=table.axes[0])
        return cls(table, column_names, levels, series)

    def with_responses(self, responses: Responses) -> "Runs":
        return self._replace(series=dataclasses.replace(self.series, responses=responses))

    @property
    def names(self) -> tuple[str, ...]:
        return self.column_names or default_names(self.table.cells.shape[1])


def read_options(arguments: Mapping[str, Any]) -> Options:
    """Check those of the `arguments` of `fit` that need no data."""
    plain = {name: arguments[name] for name in vars(Options()) if name in arguments and name not in _NEEDING_DATA}
    return Options(**plain, effects=chosen_effects({**arguments, "history": arguments["memory"] == "history"}))


class Output(NamedTuple):
    """One output to fit: its name if it has one, its runs, and the arguments of `fit` with the options among them."""

    name: str | None
    runs: Runs
    options: Options
    arguments: Mapping[str, Any]


def _scaled(output: Output, covariates: Any, preset: bool) -> Specification:
    """Add to the options what the output's own values decide."""
    name, runs, options, _ = output
    responses = runs.series.responses
    options.check_orders(responses.steps)
    response = options.bare_response().within_limits_of(responses)
    amounts = responses
    if options.cumulative:
        before = float(options.initial)
        direction = responses.net_direction
        from_start = Responses(
            np.insert(responses.totals, 0, before, axis=2), np.insert(responses.trials, 0, 1, axis=2)
        )
        check_direction(from_start, direction, "Y")
        response = dataclasses.replace(response, direction=direction)
        amounts = responses.amounts(direction, before)
    span = response.domain.span(amounts)
    names = covariate_names(covariates)
    return Specification(options, response.scaled_to(amounts), span, 0, runs.levels, names, preset, output=name)


def _completed(spec: Specification, runs: Runs, arguments: Mapping[str, Any]) -> Specification:
    """Add the extents of any context, and the options that name inputs or parameters."""
    responses = runs.series.responses
    if spec.context:
        states = spec.context.along(responses, spec.memory.before)
        spec = dataclasses.replace(spec, context=spec.context.spanning(states.reshape(-1, states.shape[-1])))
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


def prepared(outputs: Sequence[Output], preset: bool) -> list[tuple[Training, Specification]]:
    """Give the training data and the specification of each output, in which it sees the others."""
    common = outputs[0].arguments
    covariates = with_exposure(common["covariates"], common["exposure"])
    specs = []
    filled = []
    for output in outputs:
        with about(output.name):
            responses = output.runs.series.responses
            specs.append(_scaled(output, covariates, preset))
            check_absorbed(responses, output.options.absorbing, "Y")
            filled.append(completed(responses, output.options.absorbing))
    jobs = []
    in_context = together(filled, [output.name for output in outputs], "Y")
    for output, spec, seen in zip(outputs, in_company(specs), in_context, strict=True):
        with about(output.name):
            runs = output.runs.with_responses(dataclasses.replace(output.runs.series.responses, others=seen.others))
            spec = _completed(spec, runs, output.arguments)
            jobs.append((_training(runs, spec, output.arguments, covariates), spec))
    return jobs
