"""Read the lower and upper limits of inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.text import tidy
from jbgp._base.types import Array, Inputs
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.categories import Levels, level_counts
from jbgp._data.containers import Labelled, unpack
from jbgp._data.inputs import column_indices, find_inputs
from jbgp._data.labels import Axis, find_label

_LIMIT_WORDS = {"lower", "upper", "low", "high", "lo", "hi", "min", "max", "minimum", "maximum", "lb", "ub"}


def _valid(bounds: np.ndarray) -> np.ndarray:
    """Mark the pairs of limits that are finite and have the lower one first."""
    return np.isfinite(bounds).all(axis=1) & (bounds[:, 0] < bounds[:, 1])


def _shown(bounds: np.ndarray, names: Sequence[str]) -> str:
    """Put limits into words, for a message."""
    return " and ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in zip(names, bounds, strict=True))


def _misfit(bounds: np.ndarray, data: np.ndarray, holds_data: bool) -> float:
    """Measure how far limits reach beyond the data, in units of its range; and fall short, if they should hold it."""
    if not _valid(bounds).all() or np.any((bounds[:, 0] >= data[:, 1]) | (bounds[:, 1] <= data[:, 0])):
        return np.inf
    beyond = (bounds - data) * [-1, 1] / np.ptp(data, axis=1, keepdims=True)
    return float(np.sum(np.abs(beyond) if holds_data else np.maximum(beyond, 0)))


def _choose_reading(
    pairs: np.ndarray, names: Sequence[str], data: np.ndarray | None, name: str, holds_data: bool
) -> np.ndarray:
    """Decide whether two inputs' limits are a pair for each, or the vectors (lower, upper).

    The data's range may tell.
    """
    if np.array_equal(pairs, pairs.T) or not _valid(pairs.T).all():
        return pairs
    if data is None:
        return pairs if _valid(pairs).all() else pairs.T
    as_pairs, as_vectors = (_misfit(reading, data, holds_data) for reading in (pairs, pairs.T))
    if max(as_pairs, as_vectors) > 1.5 * min(as_pairs, as_vectors) + 0.1:
        return pairs if as_pairs < as_vectors else pairs.T
    both = (
        f"{name} has two readings: as a pair for each input, {_shown(pairs, names)}; or as (lower, upper), "
        f"{_shown(pairs.T, names)}. The data have {_shown(data, names)}"
    )
    remedy = f"Pass a dict by name, such as {{{names[0]!r}: (lower, upper), ...}}."
    if np.isinf(as_pairs):
        raise ValueError(f"{both}, and fit neither. {remedy}")
    warn(f"{both}, and do not decide, so the first was used. {remedy}", JbgpWarning)
    return pairs


def input_axis(table: Labelled) -> int | None:
    """Say which axis of a table of limits runs over the inputs, if its shape or its labels tell."""
    shape = table.cells.shape
    if shape != (2, 2):
        return int(shape[0] == 2)
    for index, axis in enumerate(table.axes):
        if axis.has_text and {tidy(label).casefold() for label in axis.labels} <= _LIMIT_WORDS:
            return 1 - index
    named = [index for index, axis in enumerate(table.axes) if axis.has_text]
    return named[0] if len(named) == 1 else None


def _by_name(table: Labelled, names: Sequence[str], trained: Axis) -> dict[Any, Any] | None:
    """Give a table's limits by input, if its labels include every input or are all inputs."""
    for index, axis in enumerate(table.axes):
        rows = table.move(index, 0).cells
        order = find_inputs(axis, names, trained)
        if order:
            return dict(enumerate(rows[order]))
        if axis.has_text and any(find_label(label, names) is not None for label in axis.labels):
            return dict(zip(axis.labels, rows, strict=True))
    return None


def _fill_in(bounds: np.ndarray, value: Any, names: Sequence[str], trained: Axis, name: str) -> bool:
    """Write the limits that `value` gives into `bounds`. Say whether they could also be read the other way round."""
    named = value if isinstance(value, Mapping) else _by_name(unpack(value, name), names, trained)
    if named is not None:
        for label, pair in named.items():
            bounds[column_indices([label], names, name)[0]] = pair
        return False
    table = unpack(value, name)
    shape = table.cells.shape
    if shape not in ((2,), bounds.shape, bounds.T.shape):
        raise ValueError(f"its shape is {shape}, not {bounds.shape}")
    axis = input_axis(table) if len(shape) == 2 else 0
    bounds[:] = table.move(axis or 0, 0).floats(name)
    return axis is None


def read_bounds(
    value: Any,
    names: Sequence[str],
    data: np.ndarray | None,
    name: str,
    trained: Axis = Axis(),  # noqa: B008
    *,
    holds_data: bool = False,
) -> np.ndarray:
    """Read limits (d, 2) from one pair, a pair for each input, the vectors (lower, upper), or any of these by name.

    `data` (d, 2) is the range of the data, which stands where no limit is given.
    """
    bounds = np.zeros((len(names), 2)) if data is None else np.array(data, dtype=float)
    try:
        is_ambiguous = value is not None and _fill_in(bounds, value, names, trained, name)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must give (lower, upper) for each of {list(names)}: {error}") from None
    if is_ambiguous:
        bounds = _choose_reading(bounds, names, data, name, holds_data)
    valid = _valid(bounds)
    if not valid.all():
        column = int(np.argmin(valid))
        raise ValueError(
            f"{name} for {names[column]!r} is {bounds[column].tolist()}. Pass finite limits, the lower first."
        )
    return bounds


def numeric_inputs(levels: Levels, dimension: int) -> list[int]:
    """List the inputs that are numbers, which are the ones that a box has limits for."""
    return np.flatnonzero(level_counts(levels, dimension) == 0).tolist()


def inputs_in_box(value: Any, names: Sequence[str], trained: Axis, levels: Levels) -> tuple[bool, ...]:
    """Say for each input whether a valid `box` argument sets its limits. One that goes by name may leave some out."""
    numeric = [] if value is None else numeric_inputs(levels, len(names))
    own = [names[index] for index in numeric]
    if own:
        named = value if isinstance(value, Mapping) else _by_name(unpack(value, "box"), own, trained.take(numeric))
        own = own if named is None else [own[column_indices([label], own, "box")[0]] for label in named]
    return tuple(name in own for name in names)


def read_input_box(
    value: Any, names: Sequence[str], data: np.ndarray, trained: Axis, levels: Levels, holds_data: bool = False
) -> np.ndarray:
    """Read a `box` argument. It gives the limits of the numbers alone, since a category always spans its levels."""
    numeric = numeric_inputs(levels, len(names))
    bounds = np.array(data, dtype=float)
    own = [names[index] for index in numeric]
    if numeric or value is not None:
        bounds[numeric] = read_bounds(value, own, bounds[numeric], "box", trained.take(numeric), holds_data=holds_data)
    return bounds


def outside(inputs: Inputs, bounds: Float[Array, "d 2"], names: Sequence[str], margin: float) -> str:
    """Say in words which inputs leave their limits by more than `margin` of the width. That is empty if none does."""
    found = []
    for name, column, (lower, upper) in zip(names, inputs.T, bounds, strict=True):
        below = lower - column.min()
        above = column.max() - upper
        if max(below, above) > margin * (upper - lower):
            furthest = column.min() if below > above else column.max()
            found.append(f"{name} reaches {furthest:g}, outside [{lower:g}, {upper:g}]")
    return "; ".join(found)


def warn_if_outside_box(inputs: Inputs, box: Float[Array, "d 2"], names: Sequence[str]) -> None:
    """Warn of training runs beyond the limits that the user set, which analyses will leave out of their range."""
    beyond = outside(inputs, box, names, 1e-6)
    if beyond:
        warn(f"X lies outside box: {beyond}. Fit with a wider box, or check its order and units.", JbgpWarning)
