"""Leave out the columns of X that cannot be fitted, and carry the options that refer to columns over to the rest."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jbgp._data.bounds import numeric_inputs, read_bounds
from jbgp._data.categories import Levels, level_counts
from jbgp._data.containers import unpack
from jbgp._data.inputs import column_indices, default_names, is_constant
from jbgp._data.labels import find_label


def independent_columns(inputs: np.ndarray, levels: Levels) -> list[int]:
    """List the columns that vary, without any number that is collinear with earlier numbers."""
    is_category = level_counts(levels, inputs.shape[1]) > 0
    varies = ~is_constant(inputs)
    numbers: list[int] = []
    for column in np.flatnonzero(varies & ~is_category).tolist():
        centred = inputs[:, [*numbers, column]] - inputs[:, [*numbers, column]].mean(axis=0)
        if np.linalg.matrix_rank(centred / np.linalg.norm(centred, axis=0), tol=1e-5) > len(numbers):
            numbers.append(column)
    return sorted(numbers + np.flatnonzero(varies & is_category).tolist())


@dataclasses.dataclass(frozen=True)
class ColumnSubset:
    """The `names` of all the user's columns, and the positions of those that are `kept`."""

    names: tuple[str, ...]
    kept: Sequence[int]

    @property
    def kept_names(self) -> list[str]:
        return [self.names[column] for column in self.kept]

    def _own_name(self, label: Any) -> Any:
        """Give the name of the column that `label` refers to. "x2" is the third column, unless one has that name."""
        for names in (self.names, default_names(len(self.names))):
            column = find_label(label, names)
            if column is not None:
                return self.names[column]
        return label

    def _by_name(self, entries: Mapping[Any, Any], argument: str) -> dict[str, Any]:
        """Keep the entries of the kept columns, under those columns' own names."""
        columns = column_indices([self._own_name(label) for label in entries], self.names, argument)
        pairs = zip(columns, entries.values(), strict=True)
        return {self.names[column]: value for column, value in pairs if column in self.kept}

    def fixed(self, fixed: Any) -> Any:
        """Keep the entries of θ that belong to the kept columns."""
        if not isinstance(fixed, Mapping) or "theta" not in fixed:
            return fixed
        others = {name: value for name, value in fixed.items() if name != "theta"}
        theta = fixed["theta"]
        table = unpack(theta, "fixed['theta']")
        if table.cells.ndim == 1 and (isinstance(theta, Mapping) or table.axes[0].has_text):
            theta = self._by_name(dict(zip(table.axes[0].labels, table.cells, strict=True)), "fixed['theta']")
            return others | ({"theta": theta} if theta else {})
        if table.cells.shape == (len(self.names),):
            theta = table.cells[list(self.kept)]
        return others | {"theta": theta}

    def drop(self, terms: Any) -> list[Any]:
        """Keep the terms that are still in the mean."""
        names = [self._own_name(term) for term in ([terms] if isinstance(terms, str) else terms)]
        return [name for name in names if name not in self.names or name in self.kept_names]

    def box(self, box: Any, inputs: np.ndarray, levels: Levels) -> Any:
        """Keep the limits of the kept columns. A box has none for a category."""
        if isinstance(box, Mapping):
            return self._by_name(box, "box") if box else None
        if box is None or len(self.kept) == len(self.names):
            return box
        numeric = numeric_inputs(levels, len(self.names))
        names = [self.names[column] for column in numeric]
        # A constant column is given some width, so that limits which leave it out are still valid.
        extent = np.stack([inputs.min(axis=0), inputs.max(axis=0) + is_constant(inputs)], axis=1)[numeric]
        limits = read_bounds(box, names, extent, "box", holds_data=True)
        return self._by_name(dict(zip(names, limits, strict=True)), "box")
