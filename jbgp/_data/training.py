"""The training data, in the user's units and in the form that the solvers use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt8

from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs
from jbgp._data.arrays import listing
from jbgp._data.cells import Cells, Locations, build_cells, find_sites
from jbgp._data.containers import Labelled
from jbgp._data.inputs import default_names, read_new_inputs
from jbgp._data.labels import Axis
from jbgp._data.responses import Responses, Series, read_series
from jbgp._data.terms import Scaling, Terms


@pytree
class Labels:
    """What `Axis.store` keeps of the labels of the training rows, inputs and steps."""

    rows: UInt8[Array, "rows digest"]
    inputs: UInt8[Array, "d digest"]
    steps: UInt8[Array, "T digest"]

    @classmethod
    def of(cls, axes: Sequence[Axis], inputs: Inputs, responses: Responses) -> "Labels":
        return cls(*map(Axis.store, axes, (*inputs.shape, responses.steps)))


@pytree
class Training:
    inputs: Float[Array, "rows d"]  # in the user's units
    responses: Responses
    site: Int[Array, " rows"]  # the site of each row
    sites: Float[Array, "n d"]  # the distinct inputs, scaled
    cells: Cells
    scaling: Scaling
    labels: Labels
    terms: Terms = static()
    column_names: tuple[str, ...] | None = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.column_names or default_names(self.inputs.shape[-1])

    @property
    def design(self) -> Float[Array, "T n C m"]:
        """The model matrix, X."""
        return self.terms.design(self.sites[:, None], self.cells.lags, self.scaling)

    @property
    def locations(self) -> Locations:
        return Locations(self.sites, np.arange(len(self.cells.lags), dtype=float), self.cells.lags)

    @property
    def columns(self) -> Axis:
        """The labels of X's columns."""
        return Axis(self.column_names) if self.column_names else Axis.recall(self.labels.inputs)

    def read_inputs(self, value: object, name: str = "X_new") -> Labelled:
        """Check new inputs against the training columns. They stay in the user's units."""
        return read_new_inputs(value, self.names, self.columns, name)

    def read_series(self, value: object, inputs: Labelled, **options: Any) -> Series:
        """Check new series against their inputs' rows, and against the training steps."""
        rows, steps = inputs.axes[0], Axis.recall(self.labels.steps)
        series = read_series(value, inputs.cells.shape, lags=self.terms.order, rows=rows, steps=steps, **options)
        self.terms.past.check(series.responses, options.get("name", "Y"))
        return series

    def with_cells(self, responses: Responses, terms: Terms, needed_lags: Sequence[int] | None = None) -> "Training":
        """The same runs, with other responses or terms."""
        past = terms.past if needed_lags is None else dataclasses.replace(terms.past, lags=tuple(needed_lags))
        cells = build_cells(responses, past, self.site)
        return dataclasses.replace(self, responses=responses, cells=cells, terms=terms)


def assemble(
    inputs: Inputs,
    responses: Responses,
    scaling: Scaling,
    terms: Terms,
    column_names: tuple[str, ...] | None,
    axes: Sequence[Axis] = (Axis(),) * 3,
) -> Training:
    """Duplicate rows merge into one site, unless a JAX transformation hides the values.

    `axes` label the rows, the inputs and the steps.
    """
    if has_tracer(inputs, responses):
        first = site = np.arange(len(inputs))
    else:
        first, site = find_sites(inputs)
    cells, labels = build_cells(responses, terms.past, site), Labels.of(axes, inputs, responses)
    return Training(
        inputs=inputs,
        responses=responses,
        site=site,
        sites=scaling(inputs[first]),
        cells=cells,
        scaling=scaling,
        labels=labels,
        terms=terms,
        column_names=column_names,
    )


def check_enough_runs(training: Training, remedy: str) -> None:
    """The terms of any one lag need a distinct input each."""
    lags = [lag for _, lag in training.terms.pairs]
    if (found := len(training.sites)) < (needed := max(map(lags.count, lags))):
        raise ValueError(
            f"X has too few runs: {found} distinct input{'s' * (found > 1)}, where the mean's coefficients need at "
            f"least {needed}. {remedy}"
        )


def check_responses_vary(cells: Cells) -> None:
    successes, trials = cells.successes.sum(), cells.trials.sum()
    if trials == 0:
        raise ValueError("Y has no usable cell: every response, or a lag it needs, is missing. Check for NaN.")
    if successes in (0, trials):
        raise ValueError(
            f"Y is all {int(successes > 0)} in its {trials:.0f} usable cells, so there is nothing to fit. "
            "Check the coding, or add runs where the other outcome occurs."
        )


def check_full_rank(training: Training, design: Float[Array, "T n C m"], remedy: str | None = None) -> None:
    """Name the first term that the earlier ones determine. By default the remedy is one for `fit`."""
    check_enough_runs(training, remedy or "Add runs, or pass mean='constant' or drop=.")
    triangle: Any = np.linalg.qr(design[training.cells.trials > 0], mode="r")
    triangle = np.pad(triangle, [(0, design.shape[-1] - len(triangle)), (0, 0)])
    sizes = np.linalg.norm(triangle, axis=0)
    names = np.array(training.terms.names(training.names))
    if (dependent := np.abs(np.diagonal(triangle)) <= 1e-6 * sizes).any():
        term = np.argmax(dependent)
        index, lag = training.terms.pairs[term]
        subject = f"X column {index - 1} ({str(names[term])!r})" if lag == 0 else f"term {str(names[term])!r}"
        shares = np.abs(np.linalg.solve(triangle[:term, :term], triangle[:term, term])) * sizes[:term]
        partners = names[:term][shares > 1e-4 * sizes[term]].tolist()
        cause = f"is collinear with {listing(partners)}" if partners else "is 0 in every usable cell"
        raise ValueError(
            f"{subject} {cause} (over {len(training.sites)} distinct inputs), so its coefficient cannot be "
            "estimated. " + (remedy or f"Remove it, or leave it out of the mean with drop=[{str(names[term])!r}].")
        )
