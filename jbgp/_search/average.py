"""Average over the posterior of the covariance parameters, by a small deterministic rule.

It runs in NumPy for `fit`, and under a trace for `refit`. The two differ only in how they find the mode at a node.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.control import first_accepted
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count, Flag, Scalar
from jbgp._effects.priors import Priors
from jbgp._iteration.ensemble import Ensemble
from jbgp._iteration.mode import Nodes
from jbgp._search.constants import FEWEST_NODES, LEAST_PRECISION, NODE_POWER, TOO_FAR
from jbgp._solvers.factors import spectrum

_TEMPERINGS = 0.8 ** np.arange(100)  # the powers of the importance weights that are tried, from 1 down to nearly 0


def node_count(free: Bool[Array, " p"]) -> Count:
    """Give the number of nodes. It takes one more than there are free parameters to match their covariance."""
    return namespace(free).maximum(free.sum() + 1, FEWEST_NODES)


def standard_nodes(free: Bool[Array, " p"], rows: int) -> Float[Array, "{rows} p"]:
    """Give points with a mean of 0 and a covariance of I, none of whose coordinates exceeds √2.

    They are the rows of a Hartley matrix. They are 0 where not `free`, and repeat after `node_count` rows.
    """
    xp = namespace(free)
    angles = 2 * np.pi * np.arange(rows)[:, None] * free.cumsum() / node_count(free)
    return (xp.cos(angles) + xp.sin(angles)) * free


def node_moves(
    point: Float[Array, " p"], information: Float[Array, "p p"], free: Bool[Array, " p"], standard: Float[Array, "J p"]
) -> Float[Array, "J p"]:
    """Equation 20: (s / ŝ)^κ = 1 + κ (A^(−1/2) e − κ A⁻¹ 1), where A is the information in log s at its mode, ŝ.

    That is Laplace's approximation for s^κ, and its last term moves the mode to that scale. It gives log(s / ŝ).
    """
    xp = namespace(point, information, free)
    per_log = xp.where(free, -xp.expm1(-point), 0.0)
    precision = per_log[:, None] * information * per_log
    values, vectors = np.linalg.eigh(precision) if xp is np else spectrum(precision)
    root = (vectors / xp.sqrt(xp.maximum(values, LEAST_PRECISION))) @ vectors.T * (free & free[:, None])
    powers = 1 + NODE_POWER * (standard - NODE_POWER * root.sum(axis=0)) @ root
    return xp.log(xp.maximum(powers, 0.5)) / NODE_POWER


def tempered_shares(log_ratios: Float[Array, " J"]) -> Float[Array, " J"]:
    """Give importance weights, tempered until a third of the nodes count. One node alone is worse than the mode.

    A node with an infinite ratio gets no share, unless all have one.
    """
    xp = namespace(log_ratios)
    finite = xp.isfinite(log_ratios)
    usable = finite | ~finite.any()
    highest = xp.where(finite.any(), log_ratios.max(), 0.0)
    shares = xp.exp(_TEMPERINGS[:, None] * xp.where(finite, log_ratios - highest, 0.0)) * usable
    shares /= shares.sum(axis=1, keepdims=True)
    effective_count = 1 / xp.sum(shares**2, axis=1)
    return shares[xp.argmax(3 * effective_count >= usable.sum())]


def average(
    fit_nodes: Callable[[Float[Array, "J p"]], Nodes],
    point: Float[Array, " p"],
    information: Float[Array, "p p"],
    priors: Priors,
    limits: tuple[np.ndarray, ...],
    centre: tuple[Scalar, Scalar],
    rows: int,
) -> tuple[Ensemble, Flag]:
    """Give the ensemble about the posterior's mode, and whether the mode at every node was found.

    Args:
        fit_nodes: Fits the model at each of some points. A point whose mode is not found has an infinite value.
        point: The coordinates of the mode.
        information: The curvature there, with that of the priors.
        priors: They also say which coordinates are free.
        limits: The lower and upper limits of the coordinates.
        centre: The objective at the mode without the priors, and the typical variance of η there.
        rows: How many nodes to make room for. Any beyond `node_count` get no share.
    """
    xp = namespace(point, information, priors)
    free = priors.free
    centre_value, centre_variance = centre
    standard = standard_nodes(free, rows)
    moves = node_moves(point, information, free, standard)
    is_used = np.arange(rows) < node_count(free)

    def fit_at(scale: Scalar) -> tuple[Nodes, Float[Array, " J"]]:
        """Give the nodes at this share of their distance, with the log densities of the strengths' powers."""
        moved = xp.clip(xp.log1p(xp.expm1(point) * xp.exp(scale * moves)), *limits)
        points = xp.where(free, moved, point)
        nodes = fit_nodes(points)
        penalties = priors.penalty(points)[0].sum(axis=1) - priors.penalty(point)[0].sum()
        rises = nodes.values - centre_value + penalties
        return nodes, -rises - NODE_POWER * scale * moves.sum(axis=1)

    def is_near_enough(found: tuple[Nodes, Float[Array, " J"]]) -> Flag:
        """The average information can understate the curvature, and the nodes then lie too far out."""
        _, densities = found
        typical_rise = xp.nanmedian(xp.where(is_used, -densities, np.nan))
        return (typical_rise < TOO_FAR * free.sum() / 2) & ~(is_used & xp.isinf(densities)).any()

    nodes, densities = first_accepted(fit_at, is_near_enough, (1.0, 0.5), point)
    shares = tempered_shares(xp.where(is_used, densities + (standard**2).sum(axis=1) / 2, -np.inf))
    return Ensemble(nodes.nodes, shares, shares @ nodes.variances / centre_variance), nodes.converged
