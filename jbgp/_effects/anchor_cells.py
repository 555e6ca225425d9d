"""A GP over cells, and the cells that its features should rest on.

Summaries of a past are continuous, and they go together with the step and the inputs, so the cells fill only a thin
part of their space. Products of features would spread over all of it. Anchors among the cells lie where the data do.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jbgp._base.pytree import pytree
from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, Count, PerCell
from jbgp._data.cells import Locations
from jbgp._effects.interface import Adapted
from jbgp._effects.surface import clocks, raised_weights
from jbgp._kernels.process import Process, covariance_on_host, diagonal_on_host
from jbgp._solvers.nystrom import past_correlations
from jbgp._solvers.pivots import pivoted_cholesky

_MOST_CANDIDATES = 4096


@pytree
class AnchorCells(Adapted):
    """Some cells, each with its own input, step and past."""

    inputs: Float[Array, "R d"]
    clocks: Float[Array, "R 2"]
    past: Float[Array, "R L"]

    @property
    def rank(self) -> int:
        return len(self.inputs)


@pytree
class CellProcess:
    """A GP whose covariance is a product over the inputs, the step and the past. The first holds the variance."""

    inputs: Process
    clocks: Process
    past_theta: Float[Array, " L"]

    def of_pasts(self, pasts: Float[Array, "*cells _"], anchors: Float[Array, "R L"]) -> Float[Array, "*cells #R"]:
        """Give the correlations of some pasts with those of the anchors."""
        return past_correlations(pasts, anchors, 1 / self.past_theta)

    def among(self, anchors: AnchorCells) -> Float[Array, "R R"]:
        """Give the anchors' own covariance."""
        of_inputs = self.inputs.covariance(anchors.inputs, anchors.inputs)
        of_steps = self.clocks.covariance(anchors.clocks, anchors.clocks)
        return of_inputs * of_steps * self.of_pasts(anchors.past, anchors.past)


def _columns(
    process: Process, points: Float[Array, "points d"], places: Int[Array, " candidates"]
) -> Callable[[Any], Array]:
    """Give a function from a point's index to its covariances with the points at `places`.

    It caches its results, since many anchors lie at the same point.
    """
    return functools.cache(lambda one: covariance_on_host(process, points, points[one, None])[places, 0])


class CellCandidates:
    """The cells to choose anchors from, with the matrix √W Σ √W, which is the ratio of signal to noise."""

    def __init__(self, process: CellProcess, cells: Locations, weights: PerCell) -> None:
        with_data = np.flatnonzero(weights)
        kept = with_data[scattered_subset(len(with_data), _MOST_CANDIDATES)]
        steps, sites, slots = np.unravel_index(kept, weights.shape)
        distinct_sites, self._site = np.unique(sites, return_inverse=True)
        self._step = steps
        self._inputs = cells.inputs[distinct_sites]
        self._clocks = clocks(cells.steps)
        # Each feature is read in turn, so its values are kept together.
        self._past = np.asfortranarray(cells.past[steps, sites, slots, : len(process.past_theta)])
        self._process = process
        self._root = np.sqrt(raised_weights(weights).ravel()[kept] * len(with_data) / len(kept))
        self._diagonal = self._root**2 * diagonal_on_host(process.inputs, self._inputs)[self._site]

    def _cells(self, places: Int[Array, " R"]) -> AnchorCells:
        """Give the candidates at these places."""
        return AnchorCells(self._inputs[self._site[places]], self._clocks[self._step[places]], self._past[places])

    def first(self, rank: int) -> tuple[AnchorCells, float]:
        """Take one by one the cell in which the data say most about what the earlier anchors leave out.

        It also gives what leaving out the rest costs the variational bound, ½ Σ W × variance. With fewer candidates
        than the `rank`, they are repeated, so that the shapes of a fit do not depend on how many cells are missing.
        """
        process = self._process
        of_site = _columns(process.inputs, self._inputs, self._site)
        of_step = _columns(process.clocks, self._clocks, self._step)

        def column(place: Count) -> Float[Array, " candidates"]:
            of_past = process.of_pasts(self._past, self._past[place, None])[:, 0]
            return self._root[place] * self._root * of_site(self._site[place]) * of_step(self._step[place]) * of_past

        count = min(rank, len(self._root))
        _, pivots, left = pivoted_cholesky(column, self._diagonal, count, 1e-12 * self._diagonal.max())
        return self._cells(np.resize(pivots, rank)), float(left.sum() / 2)
