"""Read and check X, and anything else that has one entry for each input."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jbgp._base.precision import has_tracer
from jbgp._base.text import listing
from jbgp._base.types import Array, Inputs
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arrays import NotNumericError, NumberedLevel, to_floats
from jbgp._data.categories import (
    HOW_TO_DECLARE,
    Coded,
    Levels,
    codes_of,
    declared_levels,
    warn_of_numbered_levels,
    with_codes,
)
from jbgp._data.containers import Labelled, unpack
from jbgp._data.labels import Axis, find_label, match
from jbgp._data.scaling import distinct_sizes


def default_names(count: int) -> tuple[str, ...]:
    """Name columns that have no names by their index."""
    return tuple(f"x{index}" for index in range(count))


def describe(names: Sequence[str], index: int) -> str:
    """Refer to a column in a message."""
    return f"column {index} ({names[index]!r})"


def _require_rows(table: Labelled, name: str) -> None:
    """Refuse inputs that are not a vector or a matrix with at least one row."""
    if table.cells.ndim not in (1, 2) or len(table.cells) == 0:
        raise ValueError(f"{name} has shape {table.cells.shape}. Pass one row for each input setting: (n, d).")


def _as_column(table: Labelled) -> Labelled:
    """Make a vector into one column, which keeps its title as its label."""
    titled = isinstance(table.title, str) and table.title != ""
    return Labelled(table.cells[:, None], (table.axes[0], Axis([table.title] * titled)))


def _finite_numbers(table: Labelled, names: Sequence[str], name: str, remedy: str) -> Labelled:
    """Turn inputs into floats, and refuse any that is not a finite number. `remedy` is the advice for text."""
    try:
        array = to_floats(table.cells)
    except NotNumericError as error:
        _, place = error.index
        column = table.axes[1].labels[place] if table.axes[1].labels else place
        raise ValueError(f"{name} column {column!r} holds values that are not numbers: {error}. {remedy}") from None
    if not has_tracer(array) and not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(
            f"{name} {describe(names, column)} holds {array[row, column]} in row {row}. Inputs cannot be "
            "NaN, missing or infinite: fill the value in, or drop the row."
        )
    return Labelled(array, table.axes)


def is_constant(array: Inputs) -> Bool[Array, " d"]:
    """Mark the columns that vary by no more than rounding error."""
    return np.ptp(array, axis=0) <= 4 * np.spacing(np.abs(array).max(axis=0))


def training_numbers(table: Labelled, names: Sequence[str], levels: Levels) -> Labelled:
    """Turn the cells of X into finite numbers, with codes for the labels of its categories."""
    remedy = f"If they are categories, declare them {HOW_TO_DECLARE}; otherwise convert it to numbers, or leave it out."
    return _finite_numbers(with_codes(table, levels, names, "X"), names, "X", remedy)


def read_training_inputs(value: Any) -> tuple[Labelled, tuple[str, ...] | None, Levels]:
    """Read X as (n, d) with codes for labels. Also give its column names, if it has any, and its levels."""
    if value is None:
        raise ValueError(
            "X is None, as from_long gives it for a table with no inputs, but a fit needs at least one. Add a column "
            "for it; or if the unit is itself the setting, name it in from_long's inputs=."
        )
    table = unpack(value, "X")
    _require_rows(table, "X")
    table = _as_column(table) if table.cells.ndim == 1 else table
    if table.cells.shape[1] == 0:
        raise ValueError(f"X has shape {table.cells.shape}, with no columns. Pass at least one input.")
    names = tuple(map(str, table.axes[1].labels)) if table.axes[1].has_text else None
    labels = names or default_names(table.cells.shape[1])
    levels = declared_levels(table.cells)
    numbered = [index for index, cell in enumerate(table.cells[0]) if isinstance(cell, NumberedLevel)]
    table = training_numbers(table, labels, levels)
    constant = is_constant(table.cells)
    if constant.any():
        column = int(np.argmax(constant))
        only = listing(levels[column] if levels and levels[column] else [float(table.cells[0, column])])
        raise ValueError(
            f"X {describe(labels, column)} is constant at {only}, so its effect cannot be "
            "estimated. Remove it; the model has its own intercept."
        )
    for index in numbered:
        warn_of_numbered_levels(f"X {describe(labels, index)}", table.cells[:, index])
    return table, names, levels


def find_inputs(axis: Axis, names: Sequence[str], trained: Axis) -> list[int] | None:
    """Find every input along `axis`, by its name or else by the label of its training column; or give None."""
    by_name = [place for place in axis.find(names) if place is not None] if axis.has_text else []
    if axis.has_text and len(by_name) == len(names):
        return by_name
    return trained.positions_in(axis) if trained.labelled else None


def in_input_order(table: Labelled, names: Sequence[str], trained: Axis, name: str) -> Labelled:
    """Put the inputs along the last axis, in the order of `names`. Other entries that are labelled are left out."""
    for axis in reversed(range(len(table.axes))):
        # Numbers that label the rows may equal those of the training columns by chance.
        credible = axis == len(table.axes) - 1 or table.axes[axis].has_text
        order = find_inputs(table.axes[axis], names, trained) if credible else None
        if order:
            return table.take(axis, order).move(axis, -1)
    last = table.axes[-1] if table.axes else Axis()
    if last.has_text and tuple(names) != default_names(len(names)) and trained.labelled:
        absent = [wanted for wanted, place in zip(names, last.find(names), strict=True) if place is None]
        if table.cells.ndim > 1 or len(absent) < len(names):
            raise ValueError(
                f"{name} has columns {list(map(str, last.labels))}, but the model needs {list(names)}. "
                f"Add or rename {listing(absent)}."
            )
    if last.labelled and len(last.labels) == len(names) and (trained.labelled or not last.has_text):
        match(trained, last, f"The entries of {name}", f"the inputs {listing(names)}")
    return table


def _coded_columns(columns: Mapping[Any, Any], names: Sequence[str], levels: Levels, name: str) -> dict[Any, Any]:
    """Code the labels in a dict of columns one by one, since labels cannot share an array with traced numbers."""
    found = {}
    for key, column in columns.items():
        index = find_label(key, names)
        if index is not None:
            table = unpack(column, name)
            if levels[index]:
                table = Labelled(codes_of(table.cells, levels[index], f"{name} column {key!r}"), table.axes)
            found[key] = table
    return found


def read_new_inputs(value: Any, names: Sequence[str], trained: Axis, name: str, levels: Levels = ()) -> Labelled:
    """Read inputs as (n, len(names)), with codes for labels. `trained` has the labels of the training columns."""
    if isinstance(value, Coded):
        return value
    if any(levels) and isinstance(value, Mapping) and has_tracer(list(value.values())):
        value = _coded_columns(value, names, levels, name)
        levels = ()
    table = unpack(value, name)
    _require_rows(table, name)
    shape = table.cells.shape
    if len(shape) == 1 and len(names) == 1 and not (table.axes[0].has_text and table.axes[0].find(names) != [None]):
        table = _as_column(table)
        if table.axes[1].labelled and trained.labelled and not find_inputs(table.axes[1], names, trained):
            message = f"{name} is named {table.axes[1].labels[0]!r}, and was taken as the input {names[0]!r}."
            warn(f"{message} If that is right, rename it or pass a plain array.", JbgpWarning)
    else:
        table = in_input_order(table, names, trained, name)
        table = table.as_row() if len(shape) == 1 else table
    if table.cells.shape[1] != len(names):
        raise ValueError(
            f"{name} has shape {shape}, but the model needs {len(names)} columns ({', '.join(names)}). "
            f"Pass shape (n, {len(names)})."
        )
    remedy = "The model was fitted to numbers there, so convert it to numbers."
    return _finite_numbers(with_codes(table, levels, names, name), names, name, remedy)


def read_log_inputs(value: Any, inputs: Inputs, names: Sequence[str], levels: Levels) -> tuple[int, ...]:
    """Check the `log_inputs` argument, and give the positions of those inputs."""
    listed = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    logged = column_indices(listed, names, "log_inputs") if listed else ()
    for index in logged:
        if levels and levels[index]:
            raise ValueError(f"log_inputs has the category {names[index]!r}, which has no logarithm. Leave it out.")
        if not len(distinct_sizes(inputs[:, index])):
            raise ValueError(
                f"log_inputs has {names[index]!r}, whose values run from {inputs[:, index].min():g} to "
                f"{inputs[:, index].max():g}. A logarithm needs values of one sign, so leave it out."
            )
    return logged


def column_indices(columns: Any, names: Sequence[str], name: str) -> tuple[int, ...]:
    """Give the positions of columns that the argument `name` lists by index or by name."""
    found = []
    for column in [columns] if isinstance(columns, str | numbers.Integral) else list(columns):
        index = find_label(column, names) if isinstance(column, str) else None
        if index is not None:
            found.append(index)
        elif isinstance(column, numbers.Integral) and -len(names) <= int(column) < len(names):
            found.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{name} has {column!r}, which is not an input. Choose from {list(names)} "
                f"or the indices 0 to {len(names) - 1}."
            )
    if not found or len(set(found)) < len(found):
        raise ValueError(f"{name}={columns!r} is empty or repeats an input. Name each input once.")
    return tuple(found)
