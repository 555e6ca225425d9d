"""Space-filling designs for the first runs of a simulator."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jbgp._base.types import Data, Seed
from jbgp._data.arguments import count, numpy_generator
from jbgp._data.bounds import input_axis, read_bounds
from jbgp._data.containers import unpack
from jbgp._data.inputs import default_names

__all__ = ["maximin_latin_hypercube", "orthogonal_latin_hypercube"]

_SWAPS_PER_RUN = 100


def _read_box(bounds: Any) -> np.ndarray:
    if isinstance(bounds, Mapping):
        return read_bounds(dict(enumerate(bounds.values())), list(map(str, bounds)), None, "bounds")
    if (table := unpack(bounds, "bounds")).cells.ndim == 0:
        return np.tile([0.0, 1.0], (count("bounds", bounds), 1))
    size = table.cells.shape[input_axis(table) or 0] if table.cells.ndim == 2 else 1
    return read_bounds(table, default_names(size), None, "bounds")


def _crowding(unit: np.ndarray, rows: np.ndarray) -> float:
    """The terms of Σ distance⁻²⁰ that change when these rows swap a coordinate."""
    squared = np.sum((unit[rows, None] - np.delete(unit, rows, axis=0)) ** 2, axis=-1)
    return float(np.sum(squared**-10.0))


def maximin_latin_hypercube(key: Seed, runs: int, bounds: Data) -> Float[np.ndarray, "runs d"]:
    """A Latin hypercube (runs, d) whose closest points have been pushed apart by swapping coordinates.

    Args:
        key: A JAX key or an integer seed.
        runs: The number of points.
        bounds: The limits (d, 2), a dict of them, or the number of inputs for the unit box.
    """
    limits, generator = _read_box(bounds), numpy_generator(key)
    unit = qmc.LatinHypercube(len(limits), rng=generator).random(count("runs", runs, 2))
    for _ in range(_SWAPS_PER_RUN * runs):
        rows, column = generator.choice(runs, 2, replace=False), generator.integers(len(limits))
        before = _crowding(unit, rows)
        unit[rows, column] = unit[rows[::-1], column]
        if _crowding(unit, rows) > before:
            unit[rows, column] = unit[rows[::-1], column]
    return qmc.scale(unit, *limits.T)


def orthogonal_latin_hypercube(key: Seed, runs: int, bounds: Data) -> Float[np.ndarray, "runs d"]:
    """A Latin hypercube (runs, d) on an orthogonal array: each pair of inputs fills a √runs × √runs grid.

    Args:
        key: A JAX key or an integer seed.
        runs: The square of a prime that is at least d − 1.
        bounds: The limits (d, 2), a dict of them, or the number of inputs for the unit box.
    """
    limits, side = _read_box(bounds), math.isqrt(count("runs", runs))
    candidates = range(max(2, len(limits) - 1), 2 * max(side, len(limits)) + 8)
    sizes = [p * p for p in candidates if all(p % k for k in range(2, math.isqrt(p) + 1))]
    if runs not in sizes:
        nearest = sorted(sorted(sizes, key=lambda size: abs(size - runs))[:3])
        raise ValueError(
            f"runs={runs} has no orthogonal array for {len(limits)} inputs: it must be the square of a prime "
            f"of at least d - 1. Choose from {nearest}, or use maximin_latin_hypercube."
        )
    return qmc.scale(qmc.LatinHypercube(len(limits), strength=2, rng=numpy_generator(key)).random(runs), *limits.T)
