"""The columns that identify a unit. In a sweep's table they are the swept parameters, and so are inputs too."""

import re
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.arrays import NotNumericError, to_floats
from jbgp._data.long.typed import distinct, read_labels, typed_numbers

_IDENTIFIER = re.compile(
    r"(.* )?id|(unit|run|seed|rep|replicate|iteration|trial|subject|patient|participant|index)( ?(id|no|nr|number))?"
)


def _is_named_like_identifier(name: Any) -> bool:
    """Say whether a column has a name such as `run_id`, `RunNumber` or `seed`."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(name))
    return bool(_IDENTIFIER.fullmatch(" ".join(words).casefold()))


def _distinct_numbers(column: nw.Series) -> np.ndarray:
    """Give a column's distinct values if they are all numbers, and otherwise none."""
    try:
        return np.unique(to_floats(typed_numbers(column)))
    except NotNumericError:
        return np.empty(0)


def swept_columns(frame: nw.DataFrame, unit: Sequence[Any]) -> list[Any]:
    """Choose the unit columns that are inputs by default: any of several, or a lone one that holds fractions.

    A column whose name is that of an identifier is never chosen.
    """
    candidates = [name for name in unit if not _is_named_like_identifier(name)]
    if len(unit) > 1:
        return candidates
    return [name for name in candidates if np.any(_distinct_numbers(frame[name]) % 1)]


def warn_if_unit_may_be_input(column: nw.Series, inputs: Sequence[Any], settings: np.ndarray) -> None:
    """Warn if a lone unit column was left out of X, though it is spaced like a sweep or nothing else varies."""
    if column.name in inputs or _is_named_like_identifier(column.name):
        return
    values = _distinct_numbers(column)
    is_spaced = len(values) > 2 and values.max() < 2**53 and np.gcd.reduce(np.diff(values).astype(np.int64)) > 1
    if is_spaced or (len(values) > 1 and settings.size and not np.ptp(settings, axis=0).any()):
        warn(
            f"unit column {column.name!r} was left out of X, but it looks like a swept parameter. If it is one, pass "
            f"inputs={[column.name, *inputs]}; to confirm that it only names the units, pass inputs={list(inputs)}.",
            JbgpWarning,
        )


def combined_codes(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of several columns of codes, in sorted order."""
    combined = codes[0]
    for code in codes[1:]:
        combined = np.unique(combined * (code.max() + 1) + code, return_inverse=True)[1]
    return combined


def read_units(columns: Sequence[nw.Series], slot: np.ndarray, settings: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Give the sorted labels of the units, and each row's position among them. Several columns give tuples.

    `slot` numbers each row's replicate and step, and `settings` holds its inputs, as `read_labels` needs them.
    """
    if len(columns) == 1:
        return read_labels(columns[0], slot, settings)
    spellings = [distinct(column)[1] for column in columns]
    labels = []
    codes = []
    for index, column in enumerate(columns):
        others = combined_codes([slot, *spellings[:index], *spellings[index + 1 :]])
        own_labels, code = read_labels(column, others, settings[:, :0])
        labels.append(own_labels)
        codes.append(code)
    row = combined_codes(codes)
    first_rows = np.unique(row, return_index=True)[1]
    return [tuple(own[code[first]] for own, code in zip(labels, codes, strict=True)) for first in first_rows], row
