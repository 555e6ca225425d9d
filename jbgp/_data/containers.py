"""Take any container apart into its cells and the labels of its axes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float, Shaped

from jbgp._base.precision import namespace
from jbgp._base.table import Table
from jbgp._base.text import listing
from jbgp._base.types import Array
from jbgp._data.arrays import NotNumericError, array_cells, column_cells, to_floats
from jbgp._data.labels import Axis, match
from jbgp._data.timed import TimedArray


@dataclasses.dataclass(frozen=True)
class Labelled:
    """An array with the labels of its axes. `title` is the name of a lone column or row.

    Its `cells` are floats, or objects that may not all be numbers.
    """

    cells: Shaped[Array, "..."]
    axes: tuple[Axis, ...]
    title: Any = None

    def take(self, axis: int, order: Sequence[int] | None) -> "Labelled":
        """Put one axis in this order. None leaves it as it is."""
        if order is None:
            return self
        axes = list(self.axes)
        axes[axis] = axes[axis].take(order)
        return Labelled(self.cells.take(np.array(order, int), axis), tuple(axes), self.title)

    def move(self, source: int, destination: int) -> "Labelled":
        """Move an axis, with its labels."""
        axes = list(self.axes)
        axes.insert(destination % len(axes), axes.pop(source))
        return Labelled(namespace(self.cells).moveaxis(self.cells, source, destination), tuple(axes))

    def as_row(self) -> "Labelled":
        """Add a first axis of length 1."""
        return Labelled(self.cells[None], (Axis(), *self.axes))

    def led_by(self, rows: Axis) -> "Labelled":
        """Bring to the front the axis that has the labels of `rows`, or else its name."""
        if len(self.axes) < 2 or self.axes[-1].is_grid:
            return self
        found = [i for i, axis in enumerate(self.axes) if axis.labelled and set(axis.keys) == set(rows.keys)]
        found = found or [i for i, axis in enumerate(self.axes) if rows.name is not None and axis.name == rows.name]
        return self.move(found[0], 0) if found else self

    def matched(self, axes: Sequence[Axis], name: str, against: str) -> "Labelled":
        """Put its leading axes in the order of `axes`. Warnings call the two sides `name` and `against`."""
        table = self
        for index, reference in enumerate(axes[: len(self.axes)]):
            what = f"The {'columns' if index else 'rows'} of {name}"
            table = table.take(index, match(reference, table.axes[index], what, f"those of {against}"))
        return table

    def floats(self, name: str) -> Float[Array, "..."]:
        """Give the cells as floats, or refuse the argument `name`."""
        try:
            return to_floats(self.cells)
        except NotNumericError as error:
            raise ValueError(f"{name} holds {error}. Pass numbers.") from None


def _axis(index: Any) -> Axis:
    """Read a pandas index."""
    if index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return Axis(default=True)
    return Axis(index.tolist(), name=index.name)


def _stack(parts: Sequence[Labelled], axis: Axis, name: str) -> Labelled:
    """Stack parts along a new first axis.

    Labelled parts are matched to the first of them, and lone numbers are repeated.
    """
    first = next((part for part in parts if any(own.labelled for own in part.axes)), None)
    first = first or max(parts, key=lambda part: len(part.axes))
    if len({part.cells.shape for part in parts} - {()}) > 1:
        raise ValueError(f"{name} has parts of unequal length. Pad short series with NaN.")
    cells = [part.matched(first.axes, f"a part of {name}", "its first part").cells for part in parts]
    xp = namespace(cells)
    return Labelled(xp.stack([xp.broadcast_to(part, first.cells.shape) for part in cells]), (axis, *first.axes))


def _from_frame(frame: nw.DataFrame | nw.Series) -> Labelled:
    """Read a frame or a series, with any index that it has."""
    index = nw.maybe_get_index(frame)
    rows = Axis() if index is None else _axis(index)
    if isinstance(frame, nw.Series):
        return Labelled(column_cells(frame), (rows,), frame.name)
    columns = [column_cells(series) for series in frame.iter_columns()]
    labels = Axis(frame.columns) if index is None else _axis(frame.to_native().columns)
    return Labelled(np.stack(columns, axis=1) if columns else np.empty((len(frame), 0)), (rows, labels))


def _as_mapping(value: Any) -> Mapping[Any, Any] | None:
    """View a dict, an xarray data set, a jbgp table, a named tuple or a structured array as a mapping; or give None."""
    if isinstance(value, Table):
        return value.columns
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {field: value[field] for field in value.dtype.names}
    return None


def _has_labels(value: Any) -> bool:
    """Say whether this is a container that can carry labels."""
    return hasattr(value, "axes") or hasattr(value, "coords") or _as_mapping(value) is not None


def require_unique_columns(value: Any, name: str) -> None:
    """Refuse a pandas frame that has two columns of one name."""
    if type(value).__module__.startswith("pandas") and value.ndim == 2 and not value.columns.is_unique:
        repeated = listing(value.columns[value.columns.duplicated()])
        raise ValueError(f"{name} has more than one column named {repeated}. Give each its own name.")


def _bare_cells(value: Any, name: str) -> Shaped[Array, "..."]:
    """Read an array that has no labels. Those of pandas and Arrow may have categories and nulls, as columns do."""
    library: Any = type(value).__module__.partition(".")[0]
    if library in ("pandas", "pyarrow") and hasattr(value, "take") and getattr(value, "ndim", 1) == 1:
        return column_cells(nw.new_series(name, value, backend=library))
    return array_cells(value, name)


def unpack(value: Any, name: str) -> Labelled:
    """Take apart whatever was passed as the argument `name`.

    A mapping's keys label the last axis, as a frame's columns do.
    """
    if isinstance(value, Labelled):
        return value
    mapping = _as_mapping(value)
    if mapping:
        return _stack([unpack(part, name) for part in mapping.values()], Axis(list(mapping)), name).move(0, -1)
    if isinstance(value, list | tuple) and value and all(map(_has_labels, value)):
        parts = [unpack(part, name) for part in value]
        titles = [part.title for part in parts]
        return _stack(parts, Axis(titles if None not in titles and len(set(titles)) == len(titles) else ()), name)
    if hasattr(value, "coords") and hasattr(value, "dims"):
        axes = (_axis(value.indexes[dim]) if dim in value.indexes else Axis(name=dim) for dim in value.dims)
        return Labelled(_bare_cells(value.data, name), tuple(axes), value.name)
    require_unique_columns(value, name)
    frame = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame | nw.DataFrame | nw.Series):
        return _from_frame(frame.collect() if isinstance(frame, nw.LazyFrame) else frame)
    cells = _bare_cells(value, name)
    if isinstance(value, TimedArray) and value.times is not None:
        return Labelled(cells, (*(Axis(),) * (cells.ndim - 1), Axis.of_times(value.times)))
    return Labelled(cells, (Axis(),) * cells.ndim)


def unpack_pair(first: Any, second: Any, names: tuple[str, str]) -> tuple[Labelled, Labelled]:
    """Unpack two containers of the same cells, with the second in the order of the first."""
    one = unpack(first, names[0])
    other = unpack(second, names[1])
    other = other.led_by(one.axes[0]) if one.axes else other
    return one, other.matched(one.axes, names[1], names[0]) if one.cells.shape == other.cells.shape else other
