"""Ways to pick some of many, which need no key."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.meshes import gathered
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array, Scalar

T = TypeVar("T")


def even_subset(count: int, most: int) -> Int[np.ndarray, " kept"]:
    """Pick at most so many of `count` positions, evenly spread."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def scattered_subset(count: int, most: int) -> Int[np.ndarray, " kept"]:
    """Pick at most so many positions in a fixed but irregular pattern, which cannot fall in step with a grid."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def even_points(count: int, dimension: int) -> Float[np.ndarray, "{count} {dimension}"]:
    """Spread points over the unit box. They are evenly spaced in one coordinate, and a lattice in the others."""
    base = 2.0
    for _ in range(50):  # This converges to the root of x^dimension = x + 1, which generalises the golden ratio.
        base = (1 + base) ** (1 / max(dimension, 2))
    strides = np.append(1 / count, base ** -np.arange(1.0, dimension))
    return (np.arange(count)[:, None] + 0.5) * strides % 1


def golden_sequence(count: int, start: Scalar = 0.5) -> Float[Array, " {count}"]:
    """Give numbers from 0 to 1, of which any stretch is nearly evenly spread."""
    return (start + np.arange(count) * (5**0.5 - 1) / 2 % 1) % 1


def take_rows(tree: T, rows: Int[Array, " kept"]) -> T:
    """Take these rows of every leaf. Taking them all leaves the tree as it is, and so on the same devices."""
    if not has_tracer(rows) and np.array_equal(rows, np.arange(len(jax.tree.leaves(tree)[0]))):
        return tree
    return jax.tree.map(lambda leaf: namespace(leaf, rows).asarray(gathered(leaf))[rows], tree)


def without(items: Sequence[T], place: int) -> tuple[T, ...]:
    """Give all the items but the one at this place."""
    return *items[:place], *items[place + 1 :]
