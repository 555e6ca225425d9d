"""The summary of a fit."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from jbgp._base.table import Table, plain_html
from jbgp._data.arguments import choice, probability, require_concrete
from jbgp._fitting.notes import limit_notes, orthogonal_notes, persistence_notes, problems, scale_notes, signal_notes

if TYPE_CHECKING:
    from jbgp._fitting.model import Model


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
        notes = (textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes)
        return "\n\n".join(["\n".join(self._heading), repr(self.coefficients), repr(self.parameters), *notes])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(plain_html, self._heading))
        notes = "".join(f"<p><b>Note:</b> {plain_html(note)}</p>" for note in self.notes)
        return f"<div><p>{heading}</p>{self.coefficients._repr_html_()}{self.parameters._repr_html_()}{notes}</div>"


def _coefficient_table(model: "Model", quantile: float, stderr: np.ndarray) -> Table:
    coef = model.coef
    return Table(
        {
            "term": model.coef_names,
            "estimate": coef,
            "stderr": stderr,
            "z": coef / stderr,
            "p": 2 * ndtr(-np.abs(coef / stderr)),
            "lower": coef - quantile * stderr,
            "upper": coef + quantile * stderr,
        }
    )


def _parameter_table(model: "Model", quantile: float) -> Table:
    """Theorem 3.3 on the log scale, with the average information in place of the expected."""
    layout, held = model._layout, model._report.held
    estimate, side = layout.pack(model._parameters), model._at_limit
    free = ~held & (side == 0)
    values, vectors = np.linalg.eigh(model._report.information[np.ix_(free, free)])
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
            "parameter": layout.labels(model.input_names),
            "estimate": estimate,
            "lower": estimate / factor,
            "upper": estimate * factor,
            "status": status.tolist(),
        }
    )


def _heading(model: "Model", level: float, stderr: str) -> tuple[str, ...]:
    options, training = model._options, model._training
    rows, replicates, steps = training.responses.trials.shape
    extras = [", orthogonal"] * options.orthogonal + [", with a term that persists"] * options.persistent
    solver = "dense"
    if model.rank is not None:
        solver = f"low rank {model.rank} (leaves out variance {model._report.left_out:.2g})"
    ending = "converged" if model.converged else "NOT converged"
    criteria = f"Fit:     log-likelihood {model.log_likelihood:.2f}, AIC {model.aic:.2f}, BIC {model.bic:.2f}"
    return (
        f"Data:    {rows} rows ({len(training.sites)} distinct), {replicates} series each, {steps} steps; "
        f"{training.cells.trials.sum():.0f} responses used",
        f"Kernel:  {options.kernel}{''.join(extras)}",
        f"Method:  {'Laplace' if options.laplace else 'PQL and REML'}, {ending} after {model.iterations} "
        f"iterations; solver: {solver}",
        *[criteria] * options.laplace,
        f"Errors:  {stderr}; intervals are {100 * level:g}%",
    )


def summarise(model: "Model", level: float, stderr: str) -> Summary:
    require_concrete("Model.summary", model)
    quantile = ndtri((1 + float(probability("level", level))) / 2)
    marginal = choice("stderr", stderr, ("marginal", "conditional")) == "marginal"
    return Summary(
        _coefficient_table(model, quantile, model.stderr if marginal else model.conditional_stderr),
        _parameter_table(model, quantile),
        (
            *(message for message, _ in problems(model)),
            *scale_notes(model),
            *limit_notes(model),
            *signal_notes(model),
            *persistence_notes(model),
            *orthogonal_notes(model),
        ),
        _heading(model, level, stderr),
    )
