"""Space-filling designs for the first runs of a simulator."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Shaped
from scipy.stats import qmc

from jbgp._base.arguments import count, numpy_generator, size
from jbgp._base.types import Data, Seed
from jbgp._data.bounds import input_axis, read_bounds
from jbgp._data.box import Box
from jbgp._data.categories import Levels, level_counts, with_labels
from jbgp._data.containers import unpack
from jbgp._data.inputs import default_names

__all__ = ["maximin_latin_hypercube", "orthogonal_latin_hypercube"]

_SWAPS_PER_RUN = 100
_BYTES_PER_NUMBER = 64  # of a design, with the copies that are made of it


def _labels(entry: Any) -> tuple[str, ...]:
    """Give the labels of an entry of `bounds` that is a category, and none for a pair of limits."""
    cells = np.asarray(entry, object) if not isinstance(entry, str) else np.zeros(1)
    if cells.ndim != 1 or not all(isinstance(cell, str) for cell in cells):
        return ()
    try:
        return () if len(cells.astype(float)) == 2 else tuple(dict.fromkeys(cells))  # Limits may be typed as text.
    except ValueError:
        return tuple(dict.fromkeys(cells))


def _read_box(bounds: Any) -> tuple[np.ndarray, Levels]:
    """Read `bounds` as limits and levels. A category's limits are its first and last codes."""
    if isinstance(bounds, Mapping):
        levels = tuple(map(_labels, bounds.values()))
        pairs = ((0, len(own) - 1) if own else pair for own, pair in zip(levels, bounds.values(), strict=True))
        return read_bounds(dict(enumerate(pairs)), list(map(str, bounds)), None, "bounds"), levels
    table = unpack(bounds, "bounds")
    if table.cells.ndim == 0:
        return np.tile([0.0, 1.0], (size("bounds", bounds, _BYTES_PER_NUMBER), 1)), ()
    dimension = table.cells.shape[input_axis(table) or 0] if table.cells.ndim == 2 else 1
    return read_bounds(table, default_names(dimension), None, "bounds"), ()


def _in_box(unit: np.ndarray, limits: np.ndarray, levels: Levels) -> np.ndarray:
    """Take points from the unit box to the user's, with labels for the categories."""
    box = Box(limits, np.zeros(len(limits), bool), level_counts(levels, len(limits)))
    return with_labels(box.at(unit), levels)


def _crowding(unit: np.ndarray, rows: np.ndarray) -> float:
    """Sum the terms of Σ distance⁻²⁰ that change when these rows swap a coordinate."""
    squared = np.sum((unit[rows, None] - np.delete(unit, rows, axis=0)) ** 2, axis=-1)
    return float(np.sum(squared**-10.0))


def maximin_latin_hypercube(key: Seed, runs: int, bounds: Data) -> Shaped[np.ndarray, "runs d"]:
    """Make a Latin hypercube (runs, d) whose closest points have been pushed apart by swapping coordinates.

    Args:
        key: A JAX key or an integer seed.
        runs: The number of points.
        bounds: The limits (d, 2), a dict of them, or the number of inputs for the unit box. In a dict, a list of
            labels is a category, whose levels share the runs evenly; the result is then an array of objects.
    """
    limits, levels = _read_box(bounds)
    runs = size("runs", runs, _BYTES_PER_NUMBER * len(limits), 2)
    generator = numpy_generator(key)
    unit = qmc.LatinHypercube(len(limits), rng=generator).random(runs)
    for _ in range(_SWAPS_PER_RUN * runs):
        rows = generator.choice(runs, 2, replace=False)
        column = generator.integers(len(limits))
        before = _crowding(unit, rows)
        unit[rows, column] = unit[rows[::-1], column]
        if _crowding(unit, rows) > before:
            unit[rows, column] = unit[rows[::-1], column]
    return _in_box(unit, limits, levels)


def orthogonal_latin_hypercube(key: Seed, runs: int, bounds: Data) -> Shaped[np.ndarray, "runs d"]:
    """Make a Latin hypercube (runs, d) on an orthogonal array, so that each pair of inputs fills a √runs × √runs grid.

    Args:
        key: A JAX key or an integer seed.
        runs: The square of a prime that is at least d − 1.
        bounds: As in `maximin_latin_hypercube`.
    """
    limits, levels = _read_box(bounds)
    side = math.isqrt(count("runs", runs))
    size("runs", runs, _BYTES_PER_NUMBER * len(limits) + 8 * side)  # SciPy builds an array of side + 1 columns.
    candidates = range(max(2, len(limits) - 1), 2 * max(side, len(limits)) + 8)
    sizes = [p * p for p in candidates if all(p % k for k in range(2, math.isqrt(p) + 1))]
    if runs not in sizes:
        nearest = sorted(sorted(sizes, key=lambda square: abs(square - runs))[:3])
        raise ValueError(
            f"runs={runs} has no orthogonal array for {len(limits)} inputs: it must be the square of a prime "
            f"of at least d - 1. Choose from {nearest}, or use maximin_latin_hypercube."
        )
    return _in_box(qmc.LatinHypercube(len(limits), strength=2, rng=numpy_generator(key)).random(runs), limits, levels)
