"""Turn lists, arrays, masked arrays and the columns of frames into floats, with NaN for missing."""

import numbers
from typing import Any

import jax.numpy as jnp
import narwhals as nw
import numpy as np
from jaxtyping import Float, Shaped

from jbgp._base.precision import has_tracer
from jbgp._base.text import cell_at, listing, tidy
from jbgp._base.types import Array


class NotNumericError(ValueError):
    """An argument holds `values` that are no numbers, the first at this `index`, and perhaps `among_numbers`."""

    def __init__(self, index: tuple[int, ...], values: list[Any], among_numbers: bool) -> None:
        super().__init__(index, values, among_numbers)
        self.index = index
        self.values = values
        self.among_numbers = among_numbers

    def __str__(self) -> str:
        return f"{listing(self.values)}, first{cell_at(self.index)}" if self.index else listing(self.values)


class Level(str):
    """A label from a column of a categorical type, which knows its `place` among the categories."""

    place: int = 0


class NumberedLevel(float):
    """A number from a column of a categorical type. It is read as a number, which may not be what was meant."""


def _arrow_dictionary(series: nw.Series) -> Any:
    """Give a categorical column that Arrow stores as one dictionary array, and None for any other."""
    native_type = getattr(series.to_native(), "dtype", None)
    is_arrow_in_pandas = hasattr(native_type, "pyarrow_dtype")
    is_arrow = series.implementation.is_pyarrow() or is_arrow_in_pandas
    if not (is_arrow and isinstance(series.dtype, nw.Categorical)):
        return None
    array = series.to_arrow()
    return array.combine_chunks() if hasattr(array, "chunks") else array


def _declared_categories(series: nw.Series) -> list[Any] | None:
    """Give a column's categories in their declared order, if it has one. Polars declares one only in an Enum."""
    array = _arrow_dictionary(series)
    if array is not None:
        return array.dictionary.drop_null().to_pylist()
    dtype = series.to_native().dtype if series.implementation.is_pandas_like() else series.dtype
    return list(dtype.categories) if hasattr(dtype, "categories") else None


def ordered_categories(series: nw.Series) -> list[Any] | None:
    """Give the categories of a column whose type says that they are ordered, and None for any other column."""
    array = _arrow_dictionary(series)
    is_ordered = isinstance(series.dtype, nw.Enum) if array is None else array.type.ordered
    return _declared_categories(series) if is_ordered else None


def _levels(series: nw.Series, present: set[Any]) -> dict[Any, Level] | dict[Any, NumberedLevel]:
    """Map each category to its level. Stray spaces make no new level, a blank is missing, and numbers stay numbers."""
    if all(isinstance(value, numbers.Real) for value in present):
        return {value: NumberedLevel(value) for value in present if not isinstance(value, bool | np.bool_)}
    declared = _declared_categories(series)
    spelled = {value: tidy(value) for value in (sorted(present, key=tidy) if declared is None else declared)}
    levels = {text: Level(text) for text in spelled.values()}
    for place, level in enumerate(levels.values()):
        level.place = place
    return {value: levels[text] for value, text in spelled.items() if text}


def column_cells(series: nw.Series) -> np.ndarray:
    """Read one column of a frame: as floats if its type is numeric, and otherwise as objects with None for missing."""
    if series.dtype.is_integer():  # NumPy makes the cast, since Arrow refuses one that would round.
        missing = series.is_null().to_numpy()
        return np.where(missing, np.nan, series.fill_null(0).to_numpy().astype(float))
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return series.cast(nw.Float64).fill_null(np.nan).to_numpy().astype(float)
    cells = np.fromiter(series.to_list(), object, len(series))
    cells[series.is_null().to_numpy()] = None
    levels = _levels(series, set(cells) - {None}) if isinstance(series.dtype, nw.Categorical | nw.Enum) else {}
    return np.fromiter(map(levels.get, cells), object, len(cells)) if levels else cells


def _is_numeric(array: np.ndarray) -> bool:
    """Say whether an array holds numbers, counting JAX's own types such as bfloat16."""
    return array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)


def array_cells(value: Any, name: str) -> Shaped[Array, "..."]:
    """Copy an array or a list: as floats if its type is numeric, and otherwise as objects. Tracers pass through."""
    if has_tracer(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.ma.asarray(value) if isinstance(value, list | tuple | np.ma.MaskedArray) else value
        mask = np.ma.getmask(array)
        array = np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. Pad short series with NaN.") from error
    if _is_numeric(array):
        return np.where(mask, np.nan, array.astype(float))
    return np.where(mask, np.array(None), np.asarray(value, dtype=object))


def is_missing(cell: Any) -> bool:
    """Say whether an object is None or pandas' NA."""
    return cell is None or type(cell).__name__ == "NAType"


def to_floats(cells: Shaped[Array, "*cells"]) -> Float[Array, "*cells"]:
    """Turn the result of `column_cells` or `array_cells` into floats, or raise `NotNumericError`."""
    if cells.dtype != object:
        return cells
    accepted = np.vectorize(lambda v: is_missing(v) or isinstance(v, numbers.Real | np.bool_), "?")(cells)
    floats = np.vectorize(lambda v: np.nan if is_missing(v) else float(v), "d")(np.where(accepted, cells, np.nan))
    if not accepted.all():
        index = tuple(np.argwhere(~accepted)[0].tolist())
        raise NotNumericError(index, cells[~accepted][:1000].tolist(), not np.isnan(floats).all())
    return floats
