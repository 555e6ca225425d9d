"""`jbgp.from_long`."""

import datetime
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.typing import IntoFrame

from jbgp._base.arguments import flag
from jbgp._base.ram import host_bytes, require_memory
from jbgp._data.arrays import Level, NotNumericError, column_cells, ordered_categories, to_floats
from jbgp._data.categories import HOW_TO_DECLARE, warn_of_numbered_levels
from jbgp._data.long.covariates import covariate_grid
from jbgp._data.long.grid import Times
from jbgp._data.long.spacing import Spacing, read_spacing
from jbgp._data.long.timeline import Request, read_timeline
from jbgp._data.long.typed import blank, distinct, find_column, is_saved_index, open_table, read_labels, typed_numbers
from jbgp._data.long.units import combined_codes, read_units, swept_columns, warn_if_unit_may_be_input
from jbgp._data.responses import response_floats
from jbgp._data.timed import with_times

_ROUNDING = 1e-12


def _without_empty_rows(frame: nw.DataFrame, keys: list[tuple[str, Any]], responses: list[Any]) -> nw.DataFrame:
    """Drop the rows that have no unit, time or response. `keys` pairs arguments with the columns that they name."""
    gaps = {(argument, name): blank(frame[name]) for argument, name in keys}
    unit_and_time_gaps = [gap for (argument, _), gap in gaps.items() if argument != "replicate"]
    empty = np.all([*(blank(frame[name]) for name in responses), *unit_and_time_gaps], axis=0)
    for (argument, name), gap in gaps.items():
        wrong = gap & ~empty
        if wrong.any():
            raise ValueError(f"{argument} column {name!r} is empty in row {np.argmax(wrong)}. Fill or drop that row.")
    if empty.all():
        raise ValueError("table has 0 rows with data. Pass at least one.")
    return frame[np.flatnonzero(~empty).tolist(), :] if empty.any() else frame


def _is_category(column: nw.Series) -> bool:
    """Say whether a column has a categorical type, and a label that is no number."""
    has_categorical_type = isinstance(column.dtype, nw.Categorical | nw.Enum)
    return has_categorical_type and any(isinstance(cell, Level) for cell in typed_numbers(column))


def _default_inputs(frame: nw.DataFrame, unit: list[Any], others: list[Any], unit_code: np.ndarray) -> list[Any]:
    """List the columns that have no `others` role and hold data, with any of the `unit` columns that were swept."""
    swept = swept_columns(frame, unit)
    free = [name for name in frame.columns if name in swept or name not in (*unit, *others)]
    return [name for name in free if not (blank(frame[name]).all() or is_saved_index(frame[name], unit_code))]


def _read_inputs(frame: nw.DataFrame, inputs: list[Any], unit: list[Any]) -> np.ndarray:
    """Read the input columns as finite numbers, with codes for categories."""
    columns: list[Any] = []
    for name in inputs:
        try:
            if _is_category(frame[name]):
                columns.append(np.array([np.nan if c is None else c.place for c in column_cells(frame[name])], float))
            else:
                columns.append(to_floats(typed_numbers(frame[name])))
        except NotNumericError as error:
            remedy = "Correct those cells"
            if not error.among_numbers:
                remedy = f"If they are categories, declare them {HOW_TO_DECLARE}. Otherwise convert it to numbers"
            raise ValueError(
                f"input column {name!r} holds values that are not numbers: {error}. "
                f"{remedy}, or list the columns to use in inputs=."
            ) from None
        finite = np.isfinite(columns[-1])
        if not finite.all():
            label = ", ".join(repr(frame[key].to_list()[int(np.argmin(finite))]) for key in unit)
            raise ValueError(
                f"input column {name!r} is missing or infinite for unit {label}. "
                "Fill it in, drop the unit, or list the columns to use in inputs=."
            )
    return np.column_stack(columns) if columns else np.zeros((len(frame), 0))


def _check_fixed_in_units(
    frame: nw.DataFrame, inputs: list[Any], values: np.ndarray, units: list[Any], row: np.ndarray, first: np.ndarray
) -> None:
    """Refuse an input that differs, by more than rounding error, from its value in the `first` row of its unit."""
    size = np.maximum(np.abs(values), np.ptp(values, axis=0) / 1e3)
    varies = np.abs(values - values[first][row]) > _ROUNDING * size
    if not varies.any():
        return
    index, column = np.argwhere(varies)[0]
    name = inputs[column]
    own = np.flatnonzero(row == row[index])
    found = set(frame[name][own.tolist()]) if _is_category(frame[name]) else np.unique(values[own, column]).tolist()
    shown = ", ".join(map(repr, sorted(found)[:6]))
    raise ValueError(
        f"input column {name!r} varies within unit {units[row[index]]!r}: {shown}. Inputs are fixed for a unit. If "
        f"this column changes over time, pass covariates=[{name!r}]; if it numbers the replicates, pass "
        f"replicate={name!r}; otherwise correct it, or leave it out of inputs=."
    )


def _unit_inputs(frame: nw.DataFrame, inputs: list[Any], values: np.ndarray, units: list[Any], row: np.ndarray) -> Any:
    """Make X from the first row of each unit. Columns keep their types, but numbers that were text become numbers."""
    _, first = np.unique(row, return_index=True)
    _check_fixed_in_units(frame, inputs, values, units, row, first)
    X = nw.maybe_reset_index(frame[first.tolist(), [frame.columns.index(name) for name in inputs]])
    for column, name in enumerate(inputs):
        dtype = X[name].dtype
        if dtype.is_numeric() or dtype == nw.Boolean or _is_category(frame[name]):
            continue
        if isinstance(dtype, nw.Categorical | nw.Enum):
            warn_of_numbered_levels(f"input column {name!r}", values[first, column])
        X = X.with_columns(nw.new_series(name, values[first, column], backend=X.implementation))
    return X.to_native()


def _within_units(row: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Number the replicates' labels within each unit, so that those which are unique across units do not widen Y."""
    pairs, series = np.unique(row * (label.max() + 1) + label, return_inverse=True)
    return series - np.searchsorted(pairs, row * (label.max() + 1))


def _step_labels(times: Times, step: np.ndarray, among: np.ndarray) -> list[Any]:
    """Give the commonest time of each step `among` some rows, or None where it has none of them."""
    labels: list[Any] = [None] * (step.max() + 1)
    _, first, counts = np.unique(times.index, return_index=True, return_counts=True)
    by_count = first[np.argsort(counts, kind="stable")]
    for row in by_count[among[by_count]]:  # A commoner time overwrites a rarer one.
        labels[step[row]] = times.values[times.index[row]]
    return labels


def _check_one_row_each(cell: np.ndarray, units: list[Any], row: np.ndarray, times: Times) -> None:
    """Refuse rows that fall in the same `cell` of Y, because they repeat a time or `every=` merges theirs."""
    cells, repeats = np.unique(cell, return_counts=True)
    if repeats.max() == 1:
        return
    clashing = np.flatnonzero(cell == cells[np.argmax(repeats > 1)])
    subject = f"unit {units[row[clashing[0]]]!r} has more than one row"
    shown = [str(times.values[index]) for index in np.unique(times.index[clashing])]
    if len(shown) > 1:
        raise ValueError(
            f"{subject} in one step, at times {' and '.join(shown[:3])}. Drop the rows that are off the grid, pass a "
            "shorter every=, or name the column that tells them apart in replicate=."
        )
    raise ValueError(
        f"{subject} at time {shown[0]}. If they are counts that came in parts, add them up. If they are copies, remove "
        "the repeats. Otherwise name the column that tells them apart in replicate=, or in a list for unit=."
    )


def _read_times(column: nw.Series, series: np.ndarray, start: Any, spacing: Spacing | None) -> Times:
    """Put a time column on a scale where its steps can be counted."""
    values, index = distinct(column)
    request = Request(column.name, np.bincount(index), start, spacing)
    return Times(column.name, values, index, series, read_timeline(values, ordered_categories(column), request))


def _unit_names(unit: Any) -> list[Any]:
    """Check `unit`, and list its columns. A lone name need not be a string."""
    names = list(dict.fromkeys(unit)) if isinstance(unit, Iterable) and not isinstance(unit, str) else [unit]
    if not names:
        raise ValueError("unit is empty. Name the column, or the columns, that identify an input setting.")
    return names


def _as_list(names: Any) -> list[Any]:
    """List the columns of an argument that names one or several."""
    return [names] if isinstance(names, str) else list(names)


def _read_absent(absent: Any) -> float:
    """Check `absent`, and give the value of a cell that has no row."""
    if absent is not None and not (isinstance(absent, numbers.Real) and np.isfinite(float(absent))):
        raise ValueError(f"absent={absent!r} is not a response. Pass 0 if a row is absent when nothing happened.")
    return np.nan if absent is None else float(absent)


def from_long(
    table: IntoFrame,
    *,
    unit: str | Sequence[str] | None = "unit",
    time: str = "time",
    response: str | Sequence[str] = "y",
    replicate: str | None = None,
    inputs: Sequence[str] | None = None,
    start: str | float | datetime.date | np.datetime64 | None = None,
    every: str | float | datetime.timedelta | np.timedelta64 | None = None,
    return_labels: bool = False,
    covariates: Sequence[str] | None = None,
    absent: float | None = None,
) -> tuple[Any, ...]:
    """Turn a table with one row for each observation into `X` and `Y`.

    Rows may come in any order, and absent rows become missing cells unless `absent` says otherwise.

    Args:
        table: A pandas or Polars frame. Its index may hold some of the columns.
        unit: The column that identifies an input setting, or a list of columns, such as a sweep's parameters.
            None says that the table has only one.
        time: The column of numbers, dates, calendar codes such as 202307, periods or ordered categories. A
            step that no row has is missing for every unit, with a warning if the grid was only guessed.
        response: The column of responses, or a list of the columns of several outputs.
        replicate: The column that tells apart several series of one unit, if there is one.
        inputs: The input columns; by default all the others, except empty ones and a saved index. The default also
            has the `unit` columns if they are several, or if one holds fractions, unless they are named like an
            identifier (`run_id`, `seed`). A categorical column of labels stays one.
        start: The time of the first step; by default the table's earliest.
        every: The length of a step, such as `7`, `"7 days"`, `"1 month"`, `"business day"` or a timedelta. Each
            row goes to its nearest step. By default it is the smallest gap, and times must fit that grid.
        return_labels: Also return a dict: `"unit"` lists the label of each row of `X`, which is a tuple for several
            columns, and `"time"` the time of each step, with None where no row has it.
        covariates: Columns of numbers that may change over time, for the `covariates` of `fit`.
        absent: The response at a step where a series has no row. Pass 0 for a table that lists only the steps at which
            something happened. A row whose response is empty stays missing.

    Returns:
        `X`, a frame of the same kind with one row for each unit in sorted order, or None if there is no input; and
        `Y`, an array of shape (n, T), or (n, replicates, T) when `replicate` is given, or for a list of responses a
        dict of those. With `covariates`, a dict of arrays (n, T) follows. They are NaN where there is no row, unless
        the unit or the step alone gives the value. These arrays remember their times, so a model that was fitted to one
        table lines another up with it.
    """
    return_labels = flag("return_labels", return_labels)
    spacing = None if every is None else read_spacing(every)
    without_row = _read_absent(absent)
    unit_names = [] if unit is None else _unit_names(unit)
    keys = [*(("unit", name) for name in unit_names), ("time", time)]
    keys += [] if replicate is None else [("replicate", replicate)]
    chosen = None if inputs is None else _as_list(inputs)
    varying = [] if covariates is None else _as_list(covariates)
    has_names = isinstance(response, list | tuple)
    outputs = list(dict.fromkeys(response)) if has_names else [response]
    if not outputs:
        raise ValueError("response is empty. Name the column, or the columns, of the simulator's outputs.")
    frame = open_table(table, [*(name for _, name in keys), *outputs, *(chosen or ()), *varying])
    varying = [find_column(frame, "covariates", name) for name in varying]
    keys = [(argument, find_column(frame, argument, name)) for argument, name in keys]
    responses = [find_column(frame, "response", name) for name in outputs]
    frame = _without_empty_rows(frame, keys, responses)
    unit_names = [name for argument, name in keys if argument == "unit"]
    if unit is None:
        unit_names = [nw.generate_temporary_column_name(8, frame.columns)]
        frame = frame.with_columns(nw.lit(0).alias(unit_names[0]))
    other_keys = {argument: name for argument, name in keys if argument != "unit"}

    unit_code = combined_codes([distinct(frame[name])[1] for name in unit_names])
    if chosen is None:
        columns = _default_inputs(frame, unit_names, [*other_keys.values(), *responses, *varying], unit_code)
    else:
        columns = [find_column(frame, "inputs", name) for name in chosen]
    replicates = None if replicate is None else frame[other_keys["replicate"]]
    series_code = unit_code if replicates is None else combined_codes([unit_code, distinct(replicates)[1]])
    times = _read_times(frame[other_keys["time"]], series_code, start, spacing)
    step = times.steps(start, may_be_empty=absent is not None)
    steps = int(step.max()) + 1
    settings = _read_inputs(frame, columns, unit_names)
    if chosen is None and len(unit_names) == 1:
        warn_if_unit_may_be_input(frame[unit_names[0]], columns, settings)

    label = np.zeros_like(step)
    if replicates is not None:
        label = read_labels(replicates, unit_code * steps + step, settings[:, :0])[1]
    units, row = read_units([frame[name] for name in unit_names], label * steps + step, settings)
    series = _within_units(row, label)
    shape = (len(units), int(series.max()) + 1, steps)
    require_memory(
        8.0 * len(responses) * np.prod(shape, dtype=float),
        host_bytes(),
        f"Y of shape {shape}",
        "Pass every=, or use step numbers.",
    )
    cell = np.ravel_multi_index((row, series, step), shape)
    _check_one_row_each(cell, units, row, times)
    X = _unit_inputs(frame, columns, settings, units, row) if columns else None
    has_series = np.zeros(shape[:2], bool)
    has_series[row, series] = True
    grid = _step_labels(times, step, times.on_grid(step))

    def on_grid(column: Any) -> np.ndarray:
        Y = np.full(shape, np.nan)
        Y[has_series] = without_row
        Y.reshape(-1)[cell] = response_floats(typed_numbers(frame[column]), f"table[{column!r}]")
        return with_times(Y[:, 0] if replicate is None else Y, grid)

    found = [X, dict(zip(outputs, map(on_grid, responses), strict=True)) if has_names else on_grid(*responses)]
    if covariates is not None:
        found.append({name: with_times(covariate_grid(frame[name], row, step, units), grid) for name in varying})
    if return_labels:
        found.append({"unit": units, "time": _step_labels(times, step, np.ones(len(step), bool))})
    return tuple(found)
