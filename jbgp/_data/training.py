"""The training data, in the user's units and in the form that the solvers use."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int, UInt8

from jbgp._base.padding import padded_places
from jbgp._base.precision import has_tracer, namespace, run
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs, Pasts, PerCell, Scalar
from jbgp._base.warnings import about
from jbgp._data.bounds import read_input_box
from jbgp._data.box import Box
from jbgp._data.categories import level_counts
from jbgp._data.cells import Cells, Locations, build_cells, find_sites, place_in_site
from jbgp._data.containers import Labelled
from jbgp._data.covariates import Needs, Points, read_covariates
from jbgp._data.endings import check_direction
from jbgp._data.first_column import warn_of_extra_start
from jbgp._data.inputs import default_names, is_constant, read_new_inputs
from jbgp._data.labels import Axis
from jbgp._data.outputs import series_by_output, together
from jbgp._data.responses import Series, check_poolable, read_series
from jbgp._data.scaling import Scaling
from jbgp._data.steps import recall_steps, store_texts
from jbgp._data.terms import Design, Terms
from jbgp._memory.absorbing import check_absorbed, completed
from jbgp._memory.context import Other
from jbgp._memory.memory import Memory
from jbgp._response.interface import Response
from jbgp._response.observed import Responses, with_each_other


@pytree
class Labels:
    """What `Axis.store` keeps of the labels of the training rows, inputs and steps."""

    rows: UInt8[Array, "rows digest"]
    inputs: UInt8[Array, "d digest"]
    steps: UInt8[Array, "T digest"]
    step_texts: UInt8[Array, "T text"]  # Only their texts can say how far past the last step a new label lies.

    @classmethod
    def of(cls, axes: Sequence[Axis], inputs: Inputs, responses: Responses) -> "Labels":
        """Keep the labels of the rows, the inputs and the steps, which are the three `axes`."""
        digests = map(Axis.store, axes, (*inputs.shape, responses.steps))
        return cls(*digests, step_texts=store_texts(axes[2], responses.steps))  # type: ignore[misc]


def _expected_score_and_weight(
    totals: PerCell, trials: PerCell, mean: PerCell, variance: PerCell, response: Response
) -> tuple[PerCell, PerCell]:
    """Call the response's method. This stands at the top level so that its compiled form is found again."""
    return response.expected_score_and_weight(totals, trials, mean, variance)


@pytree
class Training:
    """The runs that a model was fitted to, both as the user gave them and gathered into cells."""

    inputs: Float[Array, "rows d"]  # in the user's units
    responses: Responses
    covariates: Float[Array, "rows T K"]  # in the user's units
    site: Int[Array, " rows"]  # the site of each row
    sites: Float[Array, "n d"]  # the distinct inputs, scaled
    cells: Cells
    scaling: Scaling
    labels: Labels
    terms: Terms = static()
    column_names: tuple[str, ...] | None = static()
    covariate_directions: tuple[str, ...] = static(default=())  # one of `DIRECTIONS` for each covariate
    box_given: tuple[bool, ...] = static(default=())  # whether the user set each input's limits
    spread: Float[Array, " q"] | None = None  # the coefficients of the response's spread, once a fit has found them
    shape: dict[str, Float[Array, " q"]] | None = None  # those of all its noise's parameters, if that is not normal

    @property
    def names(self) -> tuple[str, ...]:
        return self.column_names or default_names(self.inputs.shape[-1])

    @property
    def logged_names(self) -> list[str]:
        """The inputs whose logarithm the model takes."""
        return list(itertools.compress(self.names, self.scaling.is_logarithmic))

    @property
    def memory(self) -> Memory:
        return self.terms.memory

    @property
    def outputs(self) -> list[str | None]:
        """The names of all the simulator's outputs. That of a plain Y is None."""
        return self.memory.in_order(self.terms.output, [other.name for other in self.memory.context.others])

    @property
    def fitted_noise(self) -> dict[str, Float[Array, " q"]]:
        """The coefficients of the noise that a fit assumes."""
        return {} if self.spread is None else {"spread": self.spread}

    @property
    def noise(self) -> dict[str, Float[Array, " q"]]:
        """Those of the noise that a prediction has."""
        return self.shape or self.fitted_noise

    @property
    def response(self) -> Response:
        """The response of the cells as a fit sees it, with any spread that it has there."""
        cells = self.locations
        return self.terms.response_at(self.fitted_noise, cells.inputs[:, None], cells.steps[:, None, None], cells.past)

    def with_size(self, size: Scalar | None) -> "Training":
        """Give the same data with the spread of a negative binomial of this size, or as they are without one."""
        if size is None or self.terms.spread is None:
            return self
        return dataclasses.replace(self, spread=self.terms.spread.constant(namespace(size).asarray(size)))

    def score_and_weight(self, eta: PerCell, variance: PerCell | None = None) -> tuple[PerCell, PerCell]:
        """Give each cell's score and IWLS weight at this linear predictor, or their means if it has a `variance`."""
        cells = self.cells.totals, self.cells.trials
        if variance is None:
            return self.response.score_and_weight(*cells, eta)
        arrays = *cells, eta, variance, self.response
        if has_tracer(arrays):
            return run(_expected_score_and_weight, *arrays)
        places = padded_places(len(self.sites))
        score, weights = run(_expected_score_and_weight, *jax.tree.map(lambda part: part[:, places], arrays))
        return score[:, : len(self.sites)], weights[:, : len(self.sites)]

    def weights(self, eta: PerCell, variance: PerCell | None = None) -> PerCell:
        """Give the IWLS weights alone."""
        return self.score_and_weight(eta, variance)[1]

    @property
    def design(self) -> Design:
        """The design at the cells."""
        return self.design_after(self.cells.past)

    def design_after(self, past: Float[Array, "T n C L"]) -> Design:
        """Build the design that the cells would have after other pasts."""
        covariates = self._slot_covariates() if self.terms.covariates else np.zeros(0)
        return self.terms.design(self.sites[:, None], past, covariates, self.scaling)

    def design_by_row(self, past: Pasts) -> Design:
        """Build the design at the training rows, with the axes that prediction uses."""
        covariates = self.scaling.of_covariates(self.covariates)[:, :, None]
        return self.terms.design(self.sites[self.site][:, None, None], past, covariates, self.scaling)

    def _slot_rows(self) -> Int[Array, "n C"]:
        """Give the row of each slot's series. Where series are pooled, any row of the site will do."""
        xp = namespace(self.site)
        _, sites, slots = self.cells.trials.shape
        first = xp.searchsorted(xp.sort(self.site), np.arange(sites), "left")
        last = xp.searchsorted(xp.sort(self.site), np.arange(sites), "right") - 1
        place = np.arange(slots) // self.responses.trials.shape[1]
        return xp.argsort(self.site, stable=True)[xp.minimum(first[:, None] + place, last[:, None])]

    @property
    def slots(self) -> Int[Array, "rows replicates"]:
        """Where each series stands among the n C slots, unless the series are pooled."""
        replicates = self.responses.trials.shape[1]
        first = self.site * self.cells.trials.shape[2] + place_in_site(self.site) * replicates
        return first[:, None] + np.arange(replicates)

    @property
    def series(self) -> Int[Array, "rows replicates"] | None:
        """The same, if each series has an intercept of its own; otherwise None."""
        return self.slots if self.terms.series_effect else None

    @property
    def locations(self) -> Locations:
        return Locations(self.sites, np.arange(len(self.cells.past), dtype=float), self.cells.past)

    @property
    def columns(self) -> Axis:
        """The labels of X's columns."""
        return Axis(self.column_names) if self.column_names else Axis.recall(self.labels.inputs)

    @property
    def step_labels(self) -> Axis:
        """The labels of Y's steps."""
        return recall_steps(self.labels.steps, self.labels.step_texts)

    @property
    def box(self) -> Float[np.ndarray, "d 2"]:
        """The limits that analyses range over: the user's where given, and otherwise the range of the present runs.

        `scaling` keeps the box of the first fit, so that the units of a model never depend on its later data.
        """
        inputs = np.asarray(self.inputs)
        is_category = level_counts(self.terms.levels, len(self.names)) > 0
        stays = np.array(self.box_given) | is_category | is_constant(inputs)
        return np.where(stays[:, None], self.scaling.bounds, np.stack([inputs.min(axis=0), inputs.max(axis=0)], axis=1))

    def read_inputs(self, value: object, name: str = "X_new") -> Labelled:
        """Check new inputs against the training columns. They stay in the user's units."""
        return read_new_inputs(value, self.names, self.columns, name, self.terms.levels)

    def read_box(self, value: object = None) -> Box:
        """Check a `box` argument. By default it is the model's own."""
        limits = read_input_box(value, self.names, self.box, self.columns, self.terms.levels)
        return Box.over(limits, self.inputs, level_counts(self.terms.levels, len(limits)))

    def read_covariates(
        self, value: object, rows: Axis, needs: Needs, steps: Axis | None = None, exact: bool = False
    ) -> Float[Array, "rows steps K"]:
        """Check new covariates against their inputs' rows, and by default the model's steps. They keep their units."""
        directions = dict(zip(self.terms.covariates, self.covariate_directions, strict=True))
        axes = (rows, steps or self.step_labels)
        return read_covariates(value, directions, self.terms.names(self.names), axes, needs, exact=exact)

    def points(self, inputs: Labelled, covariates: object, over: Responses | int, predicted: bool = True) -> Points:
        """Scale checked inputs, and read their covariates `over` so many steps or over those of some series."""
        if isinstance(over, int) or not self.terms.covariates:
            needs = Needs.without_responses(len(inputs.cells), over if isinstance(over, int) else over.steps)
        else:
            needs = (Needs.to_predict if predicted else Needs.to_score)(over, self.terms.memory)
        values = self.read_covariates(covariates, inputs.axes[0], needs)
        return Points(self.scaling(inputs.cells), self.scaling.of_covariates(values))

    def common_covariates(self, value: object, steps: int) -> dict[str, Array]:
        """Check the covariates of inputs that an analysis chooses itself, and which therefore share them."""
        values = self.read_covariates(value, Axis(), Needs.without_responses(1, steps))
        return dict(zip(self.terms.covariates, values.transpose(2, 0, 1), strict=True))

    def covariates_by_name(self, repeats: int = 1) -> dict[str, Array]:
        """Give the training covariates as a user would pass them, with each row repeated so many times."""
        return {name: self.covariates[..., k].repeat(repeats, axis=0) for k, name in enumerate(self.terms.covariates)}

    def read_series(self, value: object, inputs: Labelled, name: str = "Y", **options: Any) -> Series:
        """Check new runs against their inputs' rows, and against the training steps."""
        return self.as_runs(self.read_reports(value, inputs, name, **options), name)

    @property
    def every_kind(self) -> list[Memory | Other]:
        """For each output, something that has its response and its absorbing value."""
        return self.memory.in_order(self.memory, self.memory.context.others)

    def read_reports(
        self, value: object, inputs: Labelled, name: str, noisy: Collection[int] = (), **options: Any
    ) -> Series:
        """Do the same for series that need not be runs. The outputs at the `noisy` places may hold any numbers."""
        check_poolable(options.get("trials"), self.memory.size, name)
        options |= {"name": name, "rows": inputs.axes[0], "steps": self.step_labels}
        found: list[Series | None] = [None] * len(self.outputs)
        for place, given in enumerate(series_by_output(value, self.outputs, name)):
            if given is not None or len(found) == 1:
                with about(self.outputs[place]):
                    own: Any = {"response": self.every_kind[place].response, "checked": place not in noisy}
                    found[place] = read_series(given, inputs.cells.shape, **own, **options)
        responses = together([own.responses if own else None for own in found], self.outputs, name)[self.memory.place]
        return dataclasses.replace(next(own for own in found if own is not None), responses=responses)

    def as_runs(self, series: Series, name: str, noisy: Collection[int] = ()) -> Series:
        """Check that the outputs that are not `noisy` could be runs, and fill in what follows an absorbing value."""
        outputs = self.memory.every_output(series.responses)
        for place, kind in enumerate(self.every_kind):
            if place not in noisy:
                with about(self.outputs[place]):
                    check_absorbed(outputs[place], kind.absorbing, name)
                    check_direction(outputs[place], kind.response.direction, name)
                outputs[place] = completed(outputs[place], kind.absorbing)
        if not series.placed and not noisy:
            warn_of_extra_start(series.responses, self.responses, self.memory, name)
        return dataclasses.replace(series, responses=with_each_other(outputs)[self.memory.place])

    def with_cells(self, responses: Responses, terms: Terms, longest: Memory | None = None) -> "Training":
        """Give the same runs with other responses or terms. Models that share a `longest` memory use the same cells."""
        cells = build_cells(responses, longest or terms.memory, self.site, _apart(terms, self.covariates, self.site))
        return dataclasses.replace(self, responses=responses, cells=cells, terms=terms).with_drivers()

    def _slot_covariates(self) -> Float[Array, "T n C K"]:
        """Give the scaled covariates of each cell."""
        return self.scaling.of_covariates(self.covariates[self._slot_rows()]).transpose(2, 0, 1, 3)

    def with_drivers(self) -> "Training":
        """Add any drivers to the pasts of the cells."""
        if not self.terms.drivers:
            return self
        past = self.terms.with_drivers(self.cells.past, self._slot_covariates())
        return dataclasses.replace(self, cells=dataclasses.replace(self.cells, past=past))


def _apart(terms: Terms, covariates: Float[Array, "rows T K"], site: Int[Array, " rows"]) -> bool:
    """Say whether two series of a site can have a different η after the same past, and so cannot be pooled."""
    if terms.series_effect or has_tracer(covariates):
        return terms.series_effect
    return not np.array_equal(covariates, covariates[np.unique(site, return_index=True)[1]][site])


def assemble(
    inputs: Inputs,
    responses: Responses,
    covariates: Float[Array, "rows T K"],
    scaling: Scaling,
    terms: Terms,
    column_names: tuple[str, ...] | None,
    axes: Sequence[Axis] = (Axis(),) * 3,
) -> Training:
    """Build the training data. Duplicate rows merge into one site, unless a JAX transformation hides the values.

    `axes` label the rows, the inputs and the steps.
    """
    responses = completed(responses, terms.memory.absorbing)
    if has_tracer(inputs, responses, covariates):
        first = site = np.arange(len(inputs))
    else:
        first, site = find_sites(inputs)
    return Training(
        inputs=inputs,
        responses=responses,
        covariates=covariates,
        site=site,
        sites=scaling(inputs[first]),
        cells=build_cells(responses, terms.memory, site, _apart(terms, covariates, site)),
        scaling=scaling,
        labels=Labels.of(axes, inputs, responses),
        terms=terms,
        column_names=column_names,
    ).with_drivers()
