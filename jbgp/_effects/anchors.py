"""Choose the anchors that a GP's features rest on. This runs in NumPy, which finishes before JAX could compile it."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cholesky, solve_triangular

from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, Sites
from jbgp._kernels.process import Process, covariance_on_host, diagonal_on_host, jitter
from jbgp._solvers.pivots import pivoted_cholesky

_DRAWN_IN = (0.09, 0.18, 0.27)  # the shares of the way to the centre that are tried, while each leaves out less
_FEW_VALUES = 5  # An input with no more is known only at those, so its anchors stay there.
_GUIDING_SITES = 30  # for each anchor


def guides(sites: Sites, rank: int) -> Float[Array, "_ d"]:
    """Pick enough of the sites to place so many anchors by."""
    return sites[scattered_subset(len(sites), _GUIDING_SITES * rank)]


def pivots(process: Process, sites: Sites, rank: int) -> Float[Array, "{rank} d"]:
    """Pick the `rank` sites that, one by one, have the most variance left."""
    found = pivoted_cholesky(
        lambda pivot: covariance_on_host(process, sites[pivot][None], sites)[0],
        diagonal_on_host(process, sites),
        rank,
        1e-12 * process.variance,
    )
    return sites[found[1]]


def _whitening(process: Process, own: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Give the projection of `whitened_basis`, from the anchors' own covariance."""
    identity = np.eye(len(own))
    return solve_triangular(cholesky(own + jitter(process, len(own)) * identity), identity)


def left_out(process: Process, sites: Sites, anchors: Float[Array, "r d"]) -> float:
    """Give the mean variance over the sites that features on these anchors leave out."""
    own, cross = (covariance_on_host(process, at, anchors) for at in (anchors, sites))
    features = cross @ _whitening(process, own)
    return max(float(diagonal_on_host(process, sites).mean() - np.vdot(features, features) / len(sites)), 0.0)


def _movable(process: Process, sites: Sites) -> Bool[np.ndarray, " d"]:
    """Mark the inputs along which an anchor may leave its site: numbers that have more than a few values."""
    distinct = 1 + np.count_nonzero(np.diff(np.sort(sites, axis=0), axis=0), axis=0)
    return (distinct > _FEW_VALUES) & (np.array(process.levels or 0) == 0)


def drawn_in(process: Process, sites: Sites, anchors: Float[Array, "r d"]) -> Float[Array, "r d"]:
    """Move anchors towards the design's centre, for as long as that leaves out less.

    Pivots lie at the design's edges, and drawn in they can leave out half as much of a smooth GP. That often saves a
    rank: without it, fits to 500 runs of the paper's study took about 55% longer.
    """
    inward = _movable(process, sites) * (sites.mean(axis=0) - anchors)
    best = anchors
    least = left_out(process, sites, anchors)
    for share in _DRAWN_IN:
        moved = anchors + share * inward
        found = left_out(process, sites, moved)
        if found >= least:
            break
        best = moved
        least = found
    return best
