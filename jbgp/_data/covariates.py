"""Read and check covariates: terms of the mean that vary by row, by step or both."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._base.arguments import instance
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.subsets import take_rows
from jbgp._base.text import first_wrong, listing
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.containers import Labelled, unpack
from jbgp._data.labels import Axis, find_label
from jbgp._data.scaling import Scaling
from jbgp._data.steps import check_step_order, in_places, places_among
from jbgp._memory.absorbing import after_event
from jbgp._memory.memory import Memory
from jbgp._response.observed import Responses

_EXAMPLE = "a dict such as {'dose': values}, each of shape (n, T), (n, 1) or (1, T)"

EXPOSURE = "exposure="
"""The name under which the logarithm of an exposure is the last covariate. It is an offset, so it has no term."""

DIRECTIONS = ("row", "step", "cell")
"""What a covariate's values can vary with. A model remembers it, since the shape of a vector cannot tell."""


@pytree
class Points:
    """New inputs with their covariates, both scaled."""

    inputs: Float[Array, "rows d"]
    covariates: Float[Array, " rows #steps K"]

    def take(self, rows: Int[Array, " kept"]) -> "Points":
        """Give these rows."""
        return take_rows(self, rows)


@dataclasses.dataclass(frozen=True)
class Needs:
    """Where a call needs covariates. A missing one is refused where it is `required`, and is otherwise interpolated.

    The user is warned of interpolated values in the cells that the call `reads`.
    """

    required: Bool[Array, "rows steps"]
    reads: Bool[Array, "rows steps"]

    @classmethod
    def to_fit(cls, responses: Responses, memory: Memory) -> "Needs":
        """Give the needs of a fit.

        It also reads the cells that an absorbing value proves, which may have had no row.
        """
        used = memory.usable(responses)
        return cls(used.where(memory.known_lags(responses) & (responses.trials > 0)).seen, used.seen)

    @classmethod
    def to_score(cls, responses: Responses, memory: Memory) -> "Needs":
        """Give the needs of a likelihood. It scores every observed response, except the certain ones after an event."""
        if memory.past_is_constant:
            return cls.to_fit(responses, memory)
        if memory.absorbing is not None:
            responses = responses.where(~after_event(responses, memory.absorbing))
        return cls(responses.seen, responses.seen)

    @classmethod
    def to_predict(cls, history: Responses, memory: Memory) -> "Needs":
        """Give the needs of a prediction, which reads every cell."""
        required = cls.to_score(history, memory).required
        return cls(required, np.ones(required.shape, bool))

    @classmethod
    def without_responses(cls, rows: int, steps: int) -> "Needs":
        """Give the needs of a call that has observed nothing, and reads every cell."""
        return cls(np.broadcast_to(False, (rows, steps)), np.broadcast_to(True, (rows, steps)))


def covariate_names(covariates: Any) -> tuple[str, ...]:
    """Check that a `covariates` argument is a mapping, and give its keys."""
    covariates = {} if covariates is None else covariates
    instance("covariates", covariates, Mapping, _EXAMPLE)
    return tuple(map(str, covariates))


def with_exposure(covariates: Any, exposure: Any) -> Any:
    """Check an `exposure` argument, and add it to the `covariates`, with which it is then read and matched."""
    if exposure is None:
        return covariates
    table = unpack(exposure, "exposure")
    values = table.floats("exposure")
    if not has_tracer(values) and np.any(values <= 0):
        raise ValueError(
            f"exposure holds {first_wrong(values, values <= 0)}, but it multiplies a mean, so it must be positive. "
            "Where nothing was exposed, make both it and the response NaN."
        )
    logs = Labelled(namespace(values).asarray(namespace(values).log(values)), table.axes)
    return {**(covariates if covariate_names(covariates) else {}), EXPOSURE: logs}


def covariate_scaling(values: Float[Array, "rows T K"], names: Sequence[str]) -> Scaling | None:
    """Give the scaling that takes each covariate but an exposure to a range of 1, or None if there are none."""
    if not values.size:
        return None
    low = values.min(axis=(0, 1))
    high = values.max(axis=(0, 1))
    has_term = np.array(names) != EXPOSURE
    return Scaling(has_term * (low + high) / 2, np.where(has_term & (high > low), high - low, 1.0))


def covariate_directions(values: Float[Array, "rows T K"]) -> tuple[str, ...]:
    """Find which of the `DIRECTIONS` each covariate of the training data has."""
    varies_by_row = np.ptp(values, axis=0).any(axis=0)
    varies_by_step = np.ptp(values, axis=1).any(axis=0)
    return tuple(np.where(varies_by_row == varies_by_step, "cell", np.where(varies_by_row, "row", "step")).tolist())


def _as_matrix(table: Labelled, name: str, direction: str, shape: tuple[int, ...], fitted_steps: int) -> Labelled:
    """Lay a vector along the covariate's direction. If that is not one axis, its length must leave no doubt."""
    rows, steps = shape
    if table.cells.ndim == 0 or table.cells.shape == (1,):
        return Labelled(table.cells.reshape(1, 1), (Axis(), Axis()))
    if table.cells.ndim > 1:
        return table
    length = len(table.cells)
    if direction == "cell" and length == rows and length >= steps and length in (steps, fitted_steps):
        raise ValueError(
            f"{name} has shape ({rows},), which could run over the rows or the steps. Pass shape ({rows}, 1) or "
            f"(1, {steps})."
        )
    if direction == "row" and length != rows:
        raise ValueError(
            f"{name} has shape ({length},). The model was fitted with one value for each row, and there are {rows} "
            f"rows. Pass their values, with shape ({rows}, 1); or for a time course, shape (1, {steps})."
        )
    if direction == "step" or length != rows:
        return table.as_row()
    return Labelled(table.cells[:, None], (table.axes[0], Axis()))


def _for_rows(table: Labelled, rows: Axis, direction: str) -> Labelled:
    """Pick the rows of the inputs, by their labels, out of a table that has more."""
    is_by_row = table.cells.ndim > 1 or (table.cells.ndim == 1 and direction == "row")
    return table.take(0, rows.positions_in(table.axes[0])) if is_by_row and len(table.cells) > len(rows.keys) else table


def _by_step_label(table: Labelled, name: str, steps: Axis) -> Float[Array, "_ _"]:
    """Give a covariate's values with their columns at the model's steps, if their labels say which those are."""
    values = table.floats(name)
    own = table.axes[1]
    if values.shape[1] == 1 or not own.labelled:
        return values
    places = places_among(own, steps)
    if places is None:
        check_step_order(own, name)
        return values
    return in_places(values, places, np.nan)


def _interpolated(values: Float[Array, "rows steps"]) -> Float[np.ndarray, "rows steps"]:
    """Fill the gaps along each row by interpolation. A row with no value at all gets the overall mean."""
    filled = np.array(values)
    steps = np.arange(values.shape[1])
    known = ~np.isnan(values)
    for row in np.flatnonzero(~known.all(axis=1)):
        own = known[row]
        filled[row] = np.interp(steps, steps[own], values[row, own]) if own.any() else np.nanmean(values)
    return filled


def _on_grid(
    value: Any, name: str, direction: str, axes: Sequence[Axis], shape: tuple[int, ...], exact: bool
) -> Float[Array, "rows steps"]:
    """Give one covariate a value, which may be NaN, for each row and step."""
    rows, steps = shape
    table = _for_rows(unpack(value, name).led_by(axes[0]), axes[0], direction)
    given_shape = table.cells.shape
    table = _as_matrix(table, name, direction, shape, axes[1].length)
    values = table.cells
    if values.ndim == 2:
        values = _by_step_label(table.matched(axes[: len(values) == rows], name, "the inputs"), name, axes[1])
    suits = values.ndim == 2 and len(values) in (1, rows)
    if not suits or not (values.shape[1] in (1, steps) or (values.shape[1] > steps and not exact)):
        shapes = " or ".join(map(str, dict.fromkeys([(rows, steps), (rows, 1), (1, steps)])))
        raise ValueError(
            f"{name} has shape {given_shape}, but needs a value for each of {steps} steps. Pass shape {shapes}."
        )
    return namespace(values).broadcast_to(values[:, :steps], shape)


def _without_gaps(values: Float[Array, "rows steps"], name: str, needs: Needs) -> Float[Array, "rows steps"]:
    """Refuse or interpolate the missing values. Under a trace of the responses, none is known to be needed."""
    if has_tracer(values) or np.isfinite(values).all():
        return values
    missing = np.isnan(values)
    if missing.all():
        raise ValueError(f"{name} is nan at all {values.shape[1]} steps of every row. Pass its values at those steps.")
    required = False if has_tracer(needs.required) else needs.required
    wrong = np.isinf(values) | (missing & required)
    if wrong.any():
        row, step = np.argwhere(wrong)[0]
        remedy = "Pass a finite value."
        if missing[row, step]:
            remedy = "It may be missing only where the response is: fill it in, or make that response NaN."
        raise ValueError(f"{name} holds {values[row, step]} in row {row}, at column {step}. {remedy}")
    count = 0 if has_tracer(needs.reads) else np.sum(missing & needs.reads)
    if count:
        warn(
            f"{name} is missing in {count} cells that are needed here, so they get interpolated values. Fill it in to "
            "choose them yourself.",
            JbgpWarning,
        )
    return _interpolated(values)


def read_covariates(
    covariates: Any,
    directions: Mapping[str, str],
    in_use: Collection[str],
    axes: Sequence[Axis],
    needs: Needs,
    *,
    exact: bool = False,
) -> Float[Array, "rows steps K"]:
    """Read the covariates that `directions` names, in its order. One that is neither given nor `in_use` is 0.

    `axes` label the rows and the steps. Unless `exact`, values past the last step are ignored.
    """
    names = list(directions)
    given = covariate_names(covariates)
    if EXPOSURE in names and EXPOSURE not in given:
        raise ValueError("exposure is missing, which the model was fitted with. Pass it, or exposure=1 for a rate.")
    if EXPOSURE in given and EXPOSURE not in names:
        raise ValueError("exposure was given, but the model was not fitted with one. Leave it out, or fit with it.")
    places = [find_label(name, given) for name in names]
    lacking = [name for name, place in zip(names, places, strict=True) if place is None and name in in_use]
    if lacking:
        example = ", ".join(f"{name!r}: ..." for name in names if name in in_use)
        raise ValueError(f"covariates lacks {listing(lacking)}, which the model needs. Pass covariates={{{example}}}.")
    extra = [name for place, name in enumerate(given) if place not in places]
    if extra:
        remedy = f"Choose from {names}." if names else "Leave covariates out, or fit with them."
        raise ValueError(f"covariates has {listing(extra)}, which the model was not fitted with. {remedy}")
    values = list(covariates.values()) if given else []
    shape = needs.required.shape
    columns = []
    for name, place in zip(names, places, strict=True):
        title = "exposure" if name == EXPOSURE else f"covariates[{name!r}]"
        grid = _on_grid(0.0 if place is None else values[place], title, directions[name], axes, shape, exact)
        columns.append(_without_gaps(grid, title, needs))
    return namespace(columns).stack(columns, axis=-1) if columns else np.zeros((*shape, 0))
