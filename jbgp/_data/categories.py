"""Categorical inputs. Inside a model, each is a column of codes: the positions of its labels among the levels."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from jbgp._base.precision import has_tracer
from jbgp._base.text import listing
from jbgp._base.types import Array, Inputs
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arrays import Level, is_missing
from jbgp._data.containers import Labelled
from jbgp._data.labels import Axis, find_label

Levels: TypeAlias = tuple[tuple[str, ...], ...]
"""The levels of each input, and none for a number. A model without categories has an empty tuple."""

HOW_TO_DECLARE = "with .astype('category') in pandas or .cast(pl.Categorical) in Polars"


@dataclasses.dataclass(frozen=True)
class Coded(Labelled):
    """Inputs that are already in a model's order, with codes for labels."""


def coded(inputs: Inputs) -> Any:
    """Wrap a model's own inputs in a form that the public functions take, so that they are not read again."""
    return Coded(inputs, (Axis(), Axis()))


def level_counts(levels: Levels, dimension: int) -> np.ndarray:
    """Count the levels of each input. A number has 0."""
    return np.array([len(own) for own in levels] or [0] * dimension, int)


def select_levels(levels: Levels, columns: Sequence[int]) -> Levels:
    """Give the levels of some of the inputs."""
    chosen = tuple(levels[column] for column in columns) if levels else ()
    return chosen if any(chosen) else ()


def declared_levels(cells: Shaped[Array, "rows d"]) -> Levels:
    """List the levels that occur in each column of a categorical type, in its declared order."""
    found = []
    for column in cells.T if cells.dtype == object else ():
        present = {cell for cell in column if not is_missing(cell)}
        declared = all(isinstance(cell, Level) for cell in present)
        found.append(tuple(map(str, sorted(present, key=lambda cell: cell.place))) if declared else ())
    return tuple(found) if any(found) else ()


def warn_of_numbered_levels(subject: str, values: Float[Array, " rows"]) -> None:
    """Warn that a categorical column of numbers gets one slope. With two levels, that is the same model."""
    levels = np.unique(values)
    if len(levels) > 2:
        warn(
            f"{subject} is categorical, but its labels are numbers ({listing(levels.tolist())}), so it was read as a "
            f"number, with one slope. For a term at each level, give it labels such as 'level {levels[0]:g}'; to "
            "confirm that it is a number, convert it to floats.",
            JbgpWarning,
        )


def codes_of(labels: Shaped[Array, "*rows"], levels: Sequence[str], subject: str) -> Float[np.ndarray, "*rows"]:
    """Give each label's position among the levels, and NaN for a missing one. A label that is no level is refused."""
    if has_tracer(labels):
        raise TypeError(
            f"{subject} is categorical, and a traced array cannot hold its labels. Pass a dict of columns by name, in "
            "which only the numbers are traced."
        )
    cells = np.ravel(labels).tolist()
    places = {cell: find_label(cell, levels) for cell in dict.fromkeys(cells) if not is_missing(cell) and cell == cell}
    unseen = [cell for cell, place in places.items() if place is None]
    if unseen:
        raise ValueError(
            f"{subject} has the level {listing(unseen)}, which the model has not seen, first in row "
            f"{cells.index(unseen[0])}. Choose from {list(levels)}, or fit again with runs at that level."
        )
    return np.array([places.get(cell, np.nan) for cell in cells], float).reshape(np.shape(labels))


def with_codes(table: Labelled, levels: Levels, names: Sequence[str], name: str) -> Labelled:
    """Replace the labels in each categorical column by their codes."""
    if not any(levels):
        return table
    columns = [
        codes_of(column, own, f"{name} column {label!r}") if own else column
        for column, own, label in zip(table.cells.T, levels, names, strict=True)
    ]
    return Labelled(np.stack(columns, axis=1), table.axes)


def with_labels(inputs: Inputs, levels: Levels) -> Shaped[np.ndarray, "rows d"]:
    """Replace codes by their labels. The result is an array of objects if any input is categorical."""
    cells = np.array(inputs, object if any(levels) else float)
    for index, own in enumerate(levels):
        if own:
            cells[:, index] = np.array(own, object)[np.rint(inputs[:, index]).astype(int)]
    return cells
