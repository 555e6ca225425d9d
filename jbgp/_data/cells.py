"""Gather series into the cells that a fit works on: one for each step, distinct input and past."""

import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, PerCell
from jbgp._memory.memory import Memory
from jbgp._memory.states import MOST_STATES, every_past, state_index
from jbgp._response.observed import Responses


@pytree
class Cells:
    """Responses with the past that each followed.

    In a fit the axes are the steps, the sites and the slots. A *site* is a distinct input. A *slot* holds one of the
    site's series, or pools all those that are in one state.
    """

    totals: Float[Array, "a b C"]
    trials: Float[Array, "a b C"]
    past: Float[Array, "#a #b C L"]


@pytree
class Locations:
    """Where cells lie: their scaled inputs, their steps counted from 0, and their pasts."""

    inputs: Float[Array, "n d"]
    steps: Float[Array, " T"]
    past: Float[Array, "#T #n C L"]


def find_sites(inputs: Inputs) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " rows"]]:
    """Give the first row of each distinct input, in sorted order, and the site of every row."""
    _, first, site = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    return first, site.reshape(-1)


def place_in_site(site: Int[Array, " rows"]) -> Int[Array, " rows"]:
    """Count for each row the earlier rows that have the same site."""
    xp = namespace(site)
    rank = xp.argsort(xp.argsort(site, stable=True))
    return rank - xp.searchsorted(xp.sort(site), site)


def build_cells(
    responses: Responses, memory: Memory, site: Int[Array, " rows"] | None = None, apart: bool = False
) -> Cells:
    """Gather the usable responses. Without `site`, every row is a site of its own.

    Series are pooled by state where that makes fewer slots, unless they must be kept `apart`. Either way, the shapes
    do not depend on the responses' values. Under a trace each row is a site and each series a slot.
    """
    used = memory.usable(responses)
    pasts = memory.pasts_along(responses).swapaxes(1, 2)
    if has_tracer(responses):
        return Cells(used.totals.transpose(2, 0, 1), used.trials.transpose(2, 0, 1), pasts.transpose(2, 0, 1, 3))

    rows, replicates, steps = used.trials.shape
    site = np.arange(rows) if site is None else site
    rows_per_site = np.bincount(site)
    series_per_site = int(rows_per_site.max()) * replicates
    pooled = memory.state_count <= min(series_per_site, MOST_STATES) and not apart
    shape = (steps, len(rows_per_site), int(memory.state_count) if pooled else series_per_site)
    if pooled:
        slot = state_index(pasts)
    else:
        slot = (place_in_site(site)[:, None] * replicates + np.arange(replicates))[..., None]
    cell = np.arange(steps), site[:, None, None], slot

    past = np.zeros((*shape, memory.size))
    if pooled:
        past[:] = every_past(memory.order)
    else:
        past[cell] = pasts
    flat_cell = np.ravel_multi_index(cell, shape).ravel()

    def total(counts: Float[Array, "rows replicates T"]) -> PerCell:
        return np.bincount(flat_cell, counts.ravel(), math.prod(shape)).reshape(shape)

    return Cells(total(used.totals), total(used.trials), past)


def cells_by_row(responses: Responses, memory: Memory, apart: bool) -> Cells:
    """Gather new series with the axes that prediction uses: the rows, the steps and the slots."""
    return jax.tree.map(lambda array: array.swapaxes(0, 1), build_cells(responses, memory, apart=apart))
