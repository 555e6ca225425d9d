"""The summary of a fit."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jbgp._base.arguments import choice, probability, require_concrete
from jbgp._base.table import Table, html_notes, plain_html, wrapped_notes
from jbgp._base.types import Array
from jbgp._base.warnings import of_output
from jbgp._data.covariates import EXPOSURE
from jbgp._data.first_column import start_warnings
from jbgp._data.gaps import gap_warnings
from jbgp._memory.memory import UNKNOWN
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification
from jbgp._reporting.call import fit_call
from jbgp._reporting.dynamics import absorbing_notes, initial_notes, time_notes
from jbgp._reporting.findings import findings
from jbgp._reporting.heterogeneity import series_notes
from jbgp._reporting.notes import (
    limit_notes,
    orthogonal_notes,
    persistence_notes,
    restraint_notes,
    scale_notes,
    seed_notes,
    signal_notes,
)
from jbgp._reporting.problems import doubts, problems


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
        """Give the coefficients as a `"pandas"` or `"polars"` frame."""
        return self.coefficients.to_frame(backend)

    def __repr__(self) -> str:
        notes = wrapped_notes(self.notes)
        return "\n\n".join(["\n".join(self._heading), repr(self.coefficients), repr(self.parameters), *notes])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(plain_html, self._heading))
        notes = html_notes(self.notes)
        return f"<div><p>{heading}</p>{self.coefficients._repr_html_()}{self.parameters._repr_html_()}{notes}</div>"


def _coefficient_table(fitted: Fitted, quantile: float, stderr: Float[Array, " m"]) -> Table:
    """Tabulate the coefficients with Wald tests and intervals. `quantile` is the normal quantile of those."""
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


def _hides_transient(spec: Specification) -> bool:
    """Say whether the model has no Z_t and its user never asked about one, so that it goes unmentioned."""
    return spec.preset and spec.family.transient.removed


def _parameter_table(fitted: Fitted, quantile: float) -> Table:
    """Tabulate the covariance parameters.

    Their intervals are the paper's Theorem 3.3 on the log scale, with the average information in place of the expected.
    """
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
    first = 1 + len(fitted.training.names) if _hides_transient(fitted.spec) else 0
    columns: dict[str, Any] = {
        "parameter": layout.labels(fitted.training.names),
        "estimate": estimate,
        "lower": estimate / factor,
        "upper": estimate * factor,
        "status": status.tolist(),
    }
    return Table({name: column[first:] for name, column in columns.items()})


def _series_lines(spec: Specification) -> list[str]:
    """Describe what the model assumes of the series, if that is anything but the default."""
    options = spec.options
    parts = []
    if spec.series_effect:
        parts.append("have their own intercepts")
    if options.initial not in (0, UNKNOWN):
        parts.append(f"start at {options.initial}")
    if options.initial == UNKNOWN:
        parts.append("have an unknown start, so their first steps are only lags")
    if spec.memory.past_is_constant:
        parts.append(f"stay at {options.absorbing} once there, so the model is of the steps before that, with no lags")
    elif options.absorbing is not None:
        parts.append("die out at 0")
    return [f"Series:  {'; '.join(parts)}"] if parts else []


def _logarithm_lines(logged: list[str]) -> list[str]:
    """Name any inputs that enter by their logarithm."""
    return [f"Inputs:  the coefficients and theta of {', '.join(logged)} are for the natural log"] if logged else []


def _response_lines(fitted: Fitted) -> list[str]:
    """Describe the response, unless it is the default."""
    spec = fitted.spec
    described = str(spec.response) + " and an exposure" * (EXPOSURE in spec.covariates)
    described += "; its noise is skewed or has heavy tails" * ("tail" in fitted.training.noise)
    return [f"{spec.response.domain.predicted.title() + 's:':9}{described}"] if described else []


def _describe_kernel(spec: Specification) -> str:
    """Name the kernel, and the GPs that the model has besides Z_t or lacks."""
    parts = [str(spec.options.kernel)]
    if spec.options.orthogonal:
        parts.append("orthogonal")
    parts += [f"with {effect.description}" for effect in spec.family.effects]
    if spec.family.transient.removed and not _hides_transient(spec):
        parts.append("with no Z_t")
    return ", ".join(parts)


def _describe_method(fitted: Fitted) -> str:
    """Name the method that was used, which an effect that needs priors changes."""
    options = fitted.options
    if options.bayes:
        nodes = 1 if fitted.ensemble is None else len(fitted.ensemble.shares)
        return f"Bayes, averaged over {nodes} values of the covariance" if nodes > 1 else "Bayes, at one covariance"
    if fitted.family.variational:
        return "variational, with weak priors" if fitted.family.needs_priors else "variational"
    if fitted.family.needs_priors:
        return f"{'Laplace' if options.laplace else 'restricted Laplace'} with weak priors"
    return "Laplace" if options.laplace else "PQL and REML"


def _solver(fitted: Fitted) -> str:
    """Name the solver, unless the only GP is a surface that evolves, whose own line gives its rank."""
    family = fitted.family
    if family.transient.removed and family.adaptive:
        return ""
    if fitted.rank is None:
        return "; solver: dense"
    return f"; solver: low rank {fitted.rank} (leaves out variance {fitted.report.left_out:.2g})"


def _heading(fitted: Fitted, level: float, quantile: float, stderr: str) -> tuple[str, ...]:
    """Write the lines above the tables."""
    training = fitted.training
    report = fitted.report
    rows, replicates, steps = training.responses.trials.shape
    ending = "converged" if report.converged else "NOT converged"
    lines = [
        f"Data:    {rows} rows ({len(training.sites)} distinct), {replicates} series each, {steps} steps; "
        f"{training.cells.trials.sum():.0f} responses used",
        *_logarithm_lines(fitted.training.logged_names),
        *_response_lines(fitted),
        f"Kernel:  {_describe_kernel(fitted.spec)}",
        *_series_lines(fitted.spec),
        f"Method:  {_describe_method(fitted)}, {ending} after {report.iterations} iterations{_solver(fitted)}",
    ]
    if fitted.spec.preset and not fitted.spec.context.others:
        lines.insert(0, f"Call:    {fit_call(fitted)}")
    if fitted.options.laplace:
        aic, bic = fitted.criteria()
        lines.append(f"Fit:     log-likelihood {report.log_likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}")
    lines.append(f"Errors:  {stderr}; intervals are {100 * level:g}%")
    for title, text in findings(fitted, quantile):
        lines += textwrap.wrap(f"{title + ':':9}{text}", 100, subsequent_indent=" " * 9)
    return tuple(lines)


def _dynamics_notes(fitted: Fitted) -> list[str]:
    """Give the notes on how series start and differ.

    A constant first column or a state of no return upsets the other tests, so it is reported in their place.
    """
    training = fitted.training
    notes = start_warnings(training.responses, training.memory) + absorbing_notes(fitted)
    notes += doubts(training)
    if notes:
        return notes
    notes = series_notes(fitted) + initial_notes(fitted)
    caution = " A wrong start and differences between series can look alike, so check again after mending either."
    return [notes[0], notes[1] + caution] if len(notes) == 2 else notes


def summarise(fits: Sequence[Fitted], level: float, stderr: str) -> Summary:
    """Summarise these outputs. With several, the tables begin with a column for the `output`."""
    parts = {fitted.spec.output: _of_output(fitted, level, stderr) for fitted in fits}
    if len(parts) == 1:
        return parts[fits[0].spec.output]
    rows, replicates, steps = fits[0].training.responses.trials.shape
    heading = [
        "Model:   each output depends on the past of all, and on the same step of those before it",
        f"Data:    {rows} rows, {replicates} series each, {steps} steps, {len(parts)} outputs",
    ]
    for name, part in parts.items():
        heading += ["", f"Output:  {name}", *part._heading]
    return Summary(
        coefficients=Table.stacked("output", {name: part.coefficients for name, part in parts.items()}),
        parameters=Table.stacked("output", {name: part.parameters for name, part in parts.items()}),
        notes=tuple(of_output(note, name) for name, part in parts.items() for note in part.notes),
        _heading=tuple(heading),
    )


def _of_output(fitted: Fitted, level: float, stderr: str) -> Summary:
    """Check the arguments of `Model.summary`, and gather its tables and notes."""
    require_concrete("Model.summary", fitted)
    quantile = ndtri((1 + float(probability("level", level))) / 2)
    marginal = choice("stderr", stderr, ("marginal", "conditional")) == "marginal"
    return Summary(
        coefficients=_coefficient_table(fitted, quantile, fitted.stderr(marginal)),
        parameters=_parameter_table(fitted, quantile),
        notes=(
            *(message for message, _ in problems(fitted)),
            *gap_warnings(fitted.training.responses, fitted.training.memory, "Y"),
            *restraint_notes(fitted),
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
