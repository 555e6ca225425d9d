"""The summary of a fit."""

import dataclasses
import itertools
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jbgp._base.table import Table, plain_html, wrapped_notes
from jbgp._base.types import Array
from jbgp._data.arguments import choice, probability, require_concrete
from jbgp._data.first_column import start_warnings
from jbgp._data.gaps import gap_warnings
from jbgp._record.fitted import Fitted
from jbgp._record.options import Options
from jbgp._reporting.dynamics import absorbing_notes, initial_notes, time_notes
from jbgp._reporting.findings import findings
from jbgp._reporting.heterogeneity import series_notes
from jbgp._reporting.notes import (
    limit_notes,
    orthogonal_notes,
    persistence_notes,
    scale_notes,
    seed_notes,
    signal_notes,
)
from jbgp._reporting.problems import problems


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `Model.summary` returns. It prints as text and renders in a notebook.

    Attributes:
        coefficients: A table of `term`, `estimate`, `stderr`, `z`, `p`, `lower` and `upper`.
        parameters: A table of `parameter`, `estimate`, `lower`, `upper` and `status` for the covariance.
        notes: Sentences on anything that needs attention.
    """

    coefficients: Table
    parameters: Table
    notes: tuple[str, ...]
    _heading: tuple[str, ...]

    def to_frame(self, backend: str = "pandas") -> Any:
        """The coefficients as a `"pandas"` or `"polars"` frame."""
        return self.coefficients.to_frame(backend)

    def __repr__(self) -> str:
        notes = wrapped_notes(self.notes)
        return "\n\n".join(["\n".join(self._heading), repr(self.coefficients), repr(self.parameters), *notes])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(plain_html, self._heading))
        notes = "".join(f"<p><b>Note:</b> {plain_html(note)}</p>" for note in self.notes)
        return f"<div><p>{heading}</p>{self.coefficients._repr_html_()}{self.parameters._repr_html_()}{notes}</div>"


def _coefficient_table(fitted: Fitted, quantile: float, stderr: Float[Array, " m"]) -> Table:
    coef = fitted.coef
    return Table(
        {
            "term": fitted.coef_names,
            "estimate": coef,
            "stderr": stderr,
            "z": coef / stderr,
            "p": 2 * ndtr(-np.abs(coef / stderr)),
            "lower": coef - quantile * stderr,
            "upper": coef + quantile * stderr,
        }
    )


def _parameter_table(fitted: Fitted, quantile: float) -> Table:
    """Theorem 3.3 on the log scale, with the average information in place of the expected."""
    layout = fitted.layout
    held = fitted.report.held
    estimate = layout.pack(fitted.parameters)
    side = fitted.at_limit
    free = ~held & (side == 0)
    values, vectors = np.linalg.eigh(fitted.report.information[np.ix_(free, free)])
    spread = np.where(held, 0.0, np.inf)
    spread[free] = quantile * np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-12)))
    factor = np.where(spread < 20, np.exp(np.minimum(spread, 20)), np.inf)
    status = np.select(
        [held, side < 0, side > 0, np.isinf(factor)],
        ["fixed", "at lower limit", "at upper limit", "undetermined"],
        "estimated",
    )
    return Table(
        {
            "parameter": layout.labels(fitted.training.names),
            "estimate": estimate,
            "lower": estimate / factor,
            "upper": estimate * factor,
            "status": status.tolist(),
        }
    )


def _series_line(options: Options) -> list[str]:
    parts = ["have their own intercepts"] * options.series_effect
    if options.initial != 0:
        parts.append(
            "start at 1" if options.initial == 1 else "have an unknown start, so their first steps are only lags"
        )
    if options.absorbing is not None:
        parts.append(f"stay at {options.absorbing} once there, so the model is of the steps before that, with no lags")
    return [f"Series:  {'; '.join(parts)}"] if parts else []


def _heading(fitted: Fitted, level: float, quantile: float, stderr: str) -> tuple[str, ...]:
    options = fitted.options
    training = fitted.training
    rows, replicates, steps = training.responses.trials.shape
    extras = [", orthogonal"] * options.orthogonal + [f", with {e.description}" for e in options.family.effects]
    extras += [", with no Z_t"] * options.family.transient.removed
    solver = "dense"
    if fitted.rank is not None:
        solver = f"low rank {fitted.rank} (leaves out variance {fitted.report.left_out:.2g})"
    method = "Laplace" if options.laplace else "restricted Laplace" if options.family.needs_priors else "PQL and REML"
    method += " with weak priors" * options.family.needs_priors
    if options.bayes:
        nodes = 1 if fitted.ensemble is None else len(fitted.ensemble.shares)
        method = f"Bayes, averaged over {nodes} values of the covariance" if nodes > 1 else "Bayes, at one covariance"
    found = (
        textwrap.wrap(f"{title + ':':9}{text}", 100, subsequent_indent=" " * 9)
        for title, text in findings(fitted, quantile)
    )
    ending = "converged" if fitted.report.converged else "NOT converged"
    aic, bic = fitted.criteria()
    criteria = f"Fit:     log-likelihood {fitted.report.log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"
    return (
        f"Data:    {rows} rows ({len(training.sites)} distinct), {replicates} series each, {steps} steps; "
        f"{training.cells.trials.sum():.0f} responses used",
        f"Kernel:  {options.kernel}{''.join(extras)}",
        *_series_line(options),
        f"Method:  {method}, {ending} after {fitted.report.iterations} iterations; solver: {solver}",
        *[criteria] * options.laplace,
        f"Errors:  {stderr}; intervals are {100 * level:g}%",
        *itertools.chain(*found),
    )


def _dynamics_notes(fitted: Fitted) -> list[str]:
    """A constant first column or a state of no return upsets the other tests, so it is reported in their place."""
    training = fitted.training
    notes = start_warnings(training.responses, training.terms.past) + absorbing_notes(fitted)
    if notes:
        return notes
    notes = series_notes(fitted) + initial_notes(fitted)
    caution = " A wrong start and differences between series can look alike, so check again after mending either."
    return [notes[0], notes[1] + caution] if len(notes) == 2 else notes


def summarise(fitted: Fitted, level: float, stderr: str) -> Summary:
    require_concrete("Model.summary", fitted)
    quantile = ndtri((1 + float(probability("level", level))) / 2)
    marginal = choice("stderr", stderr, ("marginal", "conditional")) == "marginal"
    return Summary(
        coefficients=_coefficient_table(fitted, quantile, fitted.stderr(marginal)),
        parameters=_parameter_table(fitted, quantile),
        notes=(
            *(message for message, _ in problems(fitted)),
            *gap_warnings(fitted.training.responses, fitted.training.terms.past, "Y"),
            *scale_notes(fitted),
            *limit_notes(fitted),
            *signal_notes(fitted),
            *time_notes(fitted),
            *_dynamics_notes(fitted),
            *seed_notes(fitted),
            *persistence_notes(fitted),
            *orthogonal_notes(fitted),
        ),
        _heading=_heading(fitted, level, quantile, stderr),
    )
