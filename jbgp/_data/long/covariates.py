"""A column of a long table as a covariate."""

from typing import Any

import narwhals as nw
import numpy as np

from jbgp._data.arrays import NotNumericError, to_floats
from jbgp._data.long.typed import typed_numbers


def covariate_grid(column: nw.Series, row: np.ndarray, step: np.ndarray, units: list[Any]) -> np.ndarray:
    """Lay a column out by unit and step.

    A cell with no value is NaN, unless the unit or the step alone gives it one.
    """
    try:
        values = to_floats(typed_numbers(column))
    except NotNumericError as error:
        raise ValueError(
            f"covariates column {column.name!r} holds values that are not numbers: {error}. Convert "
            "it to numbers, with a 0/1 column for each category but one."
        ) from None
    grid = np.full((len(units), step.max() + 1), np.nan)
    known = ~np.isnan(values)
    grid[row[known], step[known]] = values[known]
    differs = known & (grid[row, step] != values)
    if differs.any():
        raise ValueError(
            f"covariates column {column.name!r} differs between the replicates of unit {units[row[differs][0]]!r} at "
            "one time. Make each series a unit of its own."
        )
    for axis in (0, 1):
        low, high = (extreme.reduce(grid, axis, keepdims=True) for extreme in (np.fmin, np.fmax))
        if np.array_equal(low, high, equal_nan=True):
            return np.where(np.isnan(grid), low, grid)
    return grid
