"""A small table that prints as text, renders in a notebook and converts to a data frame."""

import dataclasses
import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from jbgp._base.optional import require


def to_frame(columns: Mapping[str, Any], backend: str) -> Any:
    """Make a pandas or Polars frame of these columns. In Polars, one that mixes numbers and labels becomes text."""
    if backend not in ("pandas", "polars"):
        raise ValueError(f"backend={backend!r} is not an option. Choose 'pandas' or 'polars'.")
    module = require(backend, f"to_frame(backend={backend!r})")
    arrays = {name: np.array(values) for name, values in columns.items()}
    if backend == "polars":
        arrays = {name: array.astype(str) if array.dtype == object else array for name, array in arrays.items()}
    return nw.from_dict(arrays, backend=module).to_native()


def _format(value: Any) -> str:
    """Write one cell, with about four digits if it is a number."""
    if isinstance(value, float | np.floating):
        return f"{value:.2f}" if 100 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return str(value)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Named columns of equal length. `table["name"]` is one column as an array."""

    columns: Mapping[str, Any]

    @classmethod
    def stacked(cls, label: str, tables: Mapping[Any, "Table"]) -> "Table":
        """Put tables that have the same columns one below the other, with their keys in a first column."""
        first = next(iter(tables.values()))
        lengths = [len(table[next(iter(first.columns))]) for table in tables.values()]
        columns = {name: np.concatenate([table[name] for table in tables.values()]) for name in first.columns}
        return cls({label: np.repeat(list(tables), lengths), **columns})

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array(self.columns[name])

    def to_frame(self, backend: str = "pandas") -> Any:
        """Give the table as a `"pandas"` or `"polars"` frame."""
        return to_frame(self.columns, backend)

    def _rows(self) -> list[list[str]]:
        """Give the heading and then each row, as text."""
        body = zip(*self.columns.values(), strict=True)
        return [list(self.columns), *([_format(value) for value in row] for row in body)]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
        )

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{plain_html(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *body = self._rows()
        return f"<table>{line(head, 'th')}{''.join(line(row, 'td') for row in body)}</table>"


def plain_html(text: str) -> str:
    """Escape text so that a browser shows it as it is. A span around each dollar sign keeps MathJax away."""
    return html.escape(text).replace("$", "<span>$</span>")


def wrapped_notes(notes: Iterable[str]) -> list[str]:
    """Label each note, and wrap it for a terminal."""
    return [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in notes]


def html_notes(notes: Iterable[str]) -> str:
    """Label each note, as a paragraph for a notebook."""
    return "".join(f"<p><b>Note:</b> {plain_html(note)}</p>" for note in notes)
