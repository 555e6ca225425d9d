"""Read and check covariates: terms of the mean that vary by row, by step or both."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arguments import instance
from jbgp._data.arrays import listing
from jbgp._data.containers import Labelled, unpack
from jbgp._data.labels import Axis, check_step_order, find_label, in_places
from jbgp._data.terms import Scaling

_EXAMPLE = "a dict such as {'dose': values}, each of shape (n, T), (n, 1) or (1, T)"


@pytree
class Points:
    """New inputs with their covariates, both scaled."""

    inputs: Float[Array, "rows d"]
    covariates: Float[Array, " rows #steps K"]


def covariate_names(covariates: Any) -> tuple[str, ...]:
    instance("covariates", covariates := {} if covariates is None else covariates, Mapping, _EXAMPLE)
    return tuple(map(str, covariates))


def covariate_scaling(values: Float[Array, "rows T K"]) -> Scaling | None:
    if not values.size:
        return None
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    return Scaling((low + high) / 2, np.where(high > low, high - low, 1.0))


def _as_matrix(table: Labelled, name: str, rows: int, steps: int) -> Labelled:
    """A vector runs over the rows or the steps, whichever its length allows."""
    if table.cells.ndim == 0 or table.cells.shape == (1,):
        return Labelled(table.cells.reshape(1, 1), (Axis(), Axis()))
    if table.cells.ndim > 1:
        return table
    if len(table.cells) == rows == steps:
        raise ValueError(
            f"{name} has shape ({rows},), which could run over the rows or the steps. Pass shape ({rows}, 1) or "
            f"(1, {steps})."
        )
    return Labelled(table.cells[:, None], (table.axes[0], Axis())) if len(table.cells) == rows else table.as_row()


def _by_step_label(table: Labelled, name: str, steps: Axis) -> Float[Array, "_ _"]:
    """With its columns at the model's steps, if their labels say which those are."""
    values, own = table.floats(name), table.axes[1]
    if values.shape[1] == 1 or not own.labelled:
        return values
    if (places := own.positions_in(steps)) is None:
        check_step_order(own, name)
        return values
    return in_places(values, places, np.nan)


def _interpolated(values: Float[np.ndarray, "rows steps"]) -> Float[np.ndarray, "rows steps"]:
    """Gaps are filled along each row, and an empty row gets the mean."""
    filled, steps, known = np.array(values), np.arange(values.shape[1]), ~np.isnan(values)
    for row in np.flatnonzero(~known.all(axis=1)):
        own = known[row]
        filled[row] = np.interp(steps, steps[own], values[row, own]) if own.any() else np.nanmean(values)
    return filled


def _read_one(
    value: Any, name: str, axes: Sequence[Axis], seen: Bool[Array, "rows steps"], exact: bool, predicted: bool
) -> Float[Array, "rows steps"]:
    (rows, steps), table = seen.shape, unpack(value, name).led_by(axes[0])
    shape, table = table.cells.shape, _as_matrix(table, name, rows, steps)
    values = table.cells
    if values.ndim == 2:
        values = _by_step_label(table.matched(axes[: len(values) == rows], name, "the inputs"), name, axes[1])
    suits = values.ndim == 2 and len(values) in (1, rows)
    if not suits or not (values.shape[1] in (1, steps) or (values.shape[1] > steps and not exact)):
        shapes = " or ".join(map(str, dict.fromkeys([(rows, steps), (rows, 1), (1, steps)])))
        raise ValueError(f"{name} has shape {shape}, but needs a value for each of {steps} steps. Pass shape {shapes}.")
    values = namespace(values).broadcast_to(values[:, :steps], (rows, steps))
    if has_tracer(values) or np.isfinite(values).all():
        return values
    wrong = np.isinf(values) | (np.isnan(values) & (np.isnan(values).all() or (not has_tracer(seen) and seen)))
    if wrong.any():
        row, step = np.argwhere(wrong)[0]
        raise ValueError(
            f"{name} holds {values[row, step]} in row {row}, at column {step}. It may be missing only where the "
            "response is: fill it in, or make that response NaN."
        )
    if predicted:
        message = f"{name} is missing in {np.isnan(values).sum()} cells, so predictions there use interpolated values."
        warn(f"{message} Fill it in to choose them yourself.", JbgpWarning)
    return _interpolated(values)


def read_covariates(
    covariates: Any,
    names: Sequence[str],
    needed: Collection[str],
    axes: Sequence[Axis],
    seen: Bool[Array, "rows steps"],
    *,
    exact: bool = False,
    predicted: bool = False,
) -> Float[Array, "rows steps K"]:
    """In the order of `names`, with 0 for one that is neither given nor `needed`. `axes` label the rows and steps.

    Values may be missing where no response was `seen`. Unless `exact`, those past the last step are ignored.
    """
    given = covariate_names(covariates)
    places = [find_label(name, given) for name in names]
    if lacking := [name for name, place in zip(names, places, strict=True) if place is None and name in needed]:
        example = ", ".join(f"{name!r}: ..." for name in names if name in needed)
        raise ValueError(f"covariates lacks {listing(lacking)}, which the model needs. Pass covariates={{{example}}}.")
    if extra := [name for place, name in enumerate(given) if place not in places]:
        remedy = f"Choose from {list(names)}." if names else "Leave covariates out, or fit with them."
        raise ValueError(f"covariates has {listing(extra)}, which the model was not fitted with. {remedy}")
    values = list(covariates.values()) if given else []
    columns = [
        _read_one(0.0 if place is None else values[place], f"covariates[{name!r}]", axes, seen, exact, predicted)
        for name, place in zip(names, places, strict=True)
    ]
    return namespace(columns).stack(columns, axis=-1) if columns else np.zeros((*seen.shape, 0))
