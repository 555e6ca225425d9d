"""Where a GP's features rest. It all runs on the host, since NumPy finishes before a kernel could be compiled."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cholesky, solve_triangular

from jbgp._base.subsets import scattered_subset
from jbgp._base.types import Array, Scalar, Sites
from jbgp._kernels.correlation import log_slope, theta_powers
from jbgp._kernels.process import Process, covariance_on_host, diagonal_on_host, jitter
from jbgp._solvers.pivots import pivoted_cholesky

_DRAWN_IN = (0.09, 0.18, 0.27)
_FEW_VALUES = 5  # An input with no more is known only at those, so its anchors stay there.
_WHOLE_MATRIX = 320  # Up to so many sites, it costs less than its columns one by one.
_GUIDING_SITES = 30  # for each anchor
_MOST_MOVES = 8
_MOST_MOVED = 128  # More anchors mean a rough GP, where moving them costs as much as a search and gains little.


def guides(sites: Sites, rank: int) -> Float[Array, "_ d"]:
    """Enough of the sites to place so many anchors by."""
    return sites[scattered_subset(len(sites), _GUIDING_SITES * rank)]


def pivots(process: Process, sites: Sites, rank: int) -> Float[Array, "{rank} d"]:
    """The `rank` sites that, one by one, have the most variance left."""
    whole = covariance_on_host(process, sites, sites) if len(sites) <= _WHOLE_MATRIX else None
    found = pivoted_cholesky(
        lambda pivot: covariance_on_host(process, sites[pivot][None], sites)[0] if whole is None else whole[pivot],
        diagonal_on_host(process, sites),
        rank,
        1e-12 * process.variance,
    )
    return sites[found[1]]


def _whitening(process: Process, own: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """As `whitened_basis`, from the anchors' covariance."""
    identity = np.eye(len(own))
    return solve_triangular(cholesky(own + jitter(process, len(own)) * identity), identity)


def left_out(process: Process, sites: Sites, anchors: Float[Array, "r d"]) -> float:
    """The mean variance over the sites that features on these anchors leave out."""
    own, cross = (covariance_on_host(process, at, anchors) for at in (anchors, sites))
    features = cross @ _whitening(process, own)
    return max(float(diagonal_on_host(process, sites).mean() - np.vdot(features, features) / len(sites)), 0.0)


def _movable(process: Process, sites: Sites) -> Bool[np.ndarray, " d"]:
    distinct = 1 + np.count_nonzero(np.diff(np.sort(sites, axis=0), axis=0), axis=0)
    return (distinct > _FEW_VALUES) & (np.array(process.levels or 0) == 0)


def drawn_in(process: Process, sites: Sites, anchors: Float[Array, "r d"]) -> Float[Array, "r d"]:
    """Pivots lie at the design's edges. Drawn to its centre, they can leave out half as much of a smooth GP."""
    inward = _movable(process, sites) * (sites.mean(axis=0) - anchors)
    best, least = anchors, left_out(process, sites, anchors)
    for share in _DRAWN_IN:
        if (found := left_out(process, sites, moved := anchors + share * inward)) >= least:
            break
        best, least = moved, found
    return best


def left_out_and_slopes(
    process: Process, sites: Sites, anchors: Float[Array, "r d"]
) -> tuple[Scalar, Float[np.ndarray, "r d"]]:
    """σ² − tr(C A⁻¹ C′) / n, for the covariances C with the anchors and A among them; and its gradient in them."""
    own, cross = (covariance_on_host(process, at, anchors) for at in (anchors, sites))
    root = _whitening(process, own)
    solved = cross @ root @ root.T
    in_cross, in_own = solved * cross, solved.T @ solved * own
    slopes = [
        np.einsum("ij,ij->j", in_cross, log_slope(process.kernel, x[:, None] - z, theta))
        - np.einsum("ij,ij->j", in_own, log_slope(process.kernel, z[:, None] - z, theta))
        for x, z, theta in zip(sites.T, anchors.T, process.theta, strict=True)
    ]
    return process.variance - in_cross.sum() / len(sites), 2 * np.column_stack(slopes) / len(sites)


def improved(process: Process, sites: Sites, anchors: Float[Array, "r d"]) -> Float[Array, "r d"]:
    """After a few L-BFGS steps, which often leave out a third less. An orthogonal GP's anchors stay where they are."""
    from scipy.optimize import minimize

    if process.orthogonal_to or len(anchors) > _MOST_MOVED or not (movable := _movable(process, sites)).any():
        return anchors
    ranges = movable * np.minimum(process.theta ** (1 / theta_powers(process.kernel)[0]), 2.0)
    sites = guides(sites, len(anchors))

    def log_left_out(move: Float[np.ndarray, " _"]) -> tuple[Scalar, Float[np.ndarray, " _"]]:
        value, slopes = left_out_and_slopes(process, sites, anchors + ranges * move.reshape(anchors.shape))
        value = max(value, 1e-12 * process.variance)
        return np.log(value), (ranges * slopes).ravel() / value

    found = minimize(log_left_out, np.zeros(anchors.size), jac=True, method="L-BFGS-B", options={"maxfun": _MOST_MOVES})
    return anchors + ranges * found.x.reshape(anchors.shape)
