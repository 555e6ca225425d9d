"""The columns of a table as people type and export it: stray spaces, letter case, blanks and saved indexes."""

import re
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from jbgp._base.text import listing, tidy
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arrays import column_cells
from jbgp._data.containers import require_unique_columns
from jbgp._data.labels import find_label

_NAMELESS = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|_duplicated_\d+|__index_level_\d+__")
_INDEX_NAMES = ("index", "level_0", "X")
_TRUTH = {"true": 1.0, "false": 0.0, "": np.nan, "nan": np.nan}


def open_table(table: Any, wanted: Sequence[Any]) -> nw.DataFrame:
    """Check that `table` is a frame. If its index holds one of the `wanted` columns, the index becomes columns."""
    require_unique_columns(table, "table")
    frame = nw.from_native(table, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(f"table is a {type(table).__name__}. Pass a pandas or Polars frame.")
    index = nw.maybe_get_index(frame)
    if index is not None:
        levels = [name for name in index.names if name is not None and name not in frame.columns]
        absent = [name for name in wanted if find_label(name, frame.columns) is None]
        if any(find_label(name, levels) is not None for name in absent):
            return nw.from_native(table.reset_index(levels))
    return frame


def find_column(frame: nw.DataFrame, argument: str, name: Any) -> Any:
    """Find the column that an argument names, allowing for stray spaces and case."""
    index = find_label(name, frame.columns)
    if index is None:
        hint = ""
        if len(frame.columns) < 3 or sum(map(_is_nameless, frame.columns)) > 1:
            hint = " If the header is not the file's first line, or the separator is no comma, tell the CSV reader."
        raise ValueError(f"{argument}={name!r} is not a column of table. Choose from {frame.columns}.{hint}")
    return frame.columns[index]


def distinct(column: nw.Series) -> tuple[list[Any], np.ndarray]:
    """Give the distinct values of a column without nulls, and each row's position among them."""
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        _, first, position = np.unique(column.to_numpy(), return_index=True, return_inverse=True)
        return column[first.tolist()].to_list(), position
    places: dict[Any, int] = {}
    position = np.fromiter((places.setdefault(value, len(places)) for value in column.to_list()), int, len(column))
    return list(places), position


def blank(column: nw.Series) -> np.ndarray:
    """Mark the cells that are null, NaN or nothing but spaces."""
    if column.dtype.is_numeric():
        return np.isnan(column_cells(column))
    empty = np.array(column.is_null().to_numpy(), bool)
    if not column.dtype.is_temporal() and not empty.all():
        values, position = distinct(column[np.flatnonzero(~empty).tolist()])
        empty[~empty] = np.array([isinstance(value, str) and not tidy(value) for value in values])[position]
    return empty


def _typed_number(cell: Any) -> Any:
    """Read text that spells a number, a truth value or a blank. Leave anything else as it is."""
    if not isinstance(cell, str) or "_" in cell:  # Python would read "1_0" as 10.
        return cell
    text = tidy(cell).casefold()
    try:
        return _TRUTH[text] if text in _TRUTH else float(text.replace("\u2212", "-"))
    except ValueError:
        return cell


def typed_numbers(column: nw.Series) -> np.ndarray:
    """Read a column, and restore the numbers that were read as text. One odd cell makes text of a whole column."""
    cells = column_cells(column)
    return np.frompyfunc(_typed_number, 1, 1)(cells) if cells.dtype == object else cells


def _is_nameless(name: Any) -> bool:
    """Say whether this is the name that a CSV reader gives a column without a heading."""
    return isinstance(name, str) and bool(_NAMELESS.fullmatch(tidy(name)))


def is_saved_index(column: nw.Series, unit: np.ndarray) -> bool:
    """Say whether a column numbers the rows, under a name that pandas, Polars or R gives a saved index."""
    has_index_name = column.name in _INDEX_NAMES and column.dtype.is_integer()
    if not (_is_nameless(column.name) or has_index_name):
        return False
    empty = blank(column)
    if empty.any():
        return bool(empty.all())
    values, position = distinct(column)
    never_repeats = len(values) == len(column)
    varies_in_a_unit = len(np.unique(unit * len(values) + position)) > unit.max() + 1
    if _is_nameless(column.name):
        return varies_in_a_unit or never_repeats
    # With one row for each unit it may be an input of that name, unless it is pandas' plain count.
    counts_rows = column.name != "X" and np.array_equal(column.to_numpy(), np.arange(len(column)))
    return never_repeats and (varies_in_a_unit or counts_rows)


def _sorted_labels(labels: list[Any], position: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Sort the distinct labels, as text if they cannot be compared, and renumber the rows' positions to match."""
    try:
        order = sorted(set(labels))
    except TypeError:
        order = sorted(set(labels), key=str)
    place = {label: index for index, label in enumerate(order)}
    return order, np.array([place[label] for label in labels])[position]


def _look_alike(labels: list[Any]) -> list[list[int]]:
    """Group the positions of labels that differ only in spaces or case. Labels like no other are left out."""
    groups: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        groups.setdefault(tidy(label).casefold(), []).append(index)
    return [group for group in groups.values() if len(group) > 1]


def read_labels(column: nw.Series, slot: np.ndarray, traits: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Give the sorted labels of a column, and each row's position among them.

    Spellings that differ in spaces or case are one label, unless the rows show that they are two: by sharing a
    `slot`, or by having different `traits` (rows, k).
    """
    labels, position = distinct(column)
    groups = [] if column.dtype.is_numeric() else _look_alike(labels)
    if not groups:
        return _sorted_labels(labels, position)
    rows_of = np.split(np.argsort(position, kind="stable"), np.cumsum(np.bincount(position))[:-1])
    merged = []
    apart = []
    for group in groups:
        rows = np.concatenate([rows_of[index] for index in group])
        spellings = [labels[index] for index in group]
        one = len(np.unique(slot[rows])) == len(rows) and np.allclose(traits[rows], traits[rows[0]], 1e-12, 0)
        by_case = len(set(map(tidy, spellings))) > 1
        if one:
            usual = labels[max(group, key=lambda index: len(rows_of[index]))]
            for index in group:
                labels[index] = tidy(usual) if isinstance(usual, str) else usual
        if one and by_case:
            merged += spellings
        if not one and not by_case:
            apart += spellings
    if merged:
        message = f"column {column.name!r} has {listing(merged)}, which differ only in case and were taken as one."
        warn(f"{message} If they are not, give them distinct labels.", JbgpWarning)
    if apart:
        message = f"column {column.name!r} has {listing(apart)}, which look alike but whose rows conflict, so they"
        warn(f"{message} were kept apart. Correct the labels, or remove the repeated rows.", JbgpWarning)
    return _sorted_labels(labels, position)
