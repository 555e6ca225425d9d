"""A small deterministic rule for the posterior of the covariance parameters. It runs in NumPy or under a trace."""

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count, Flag
from jbgp._kernels.factors import spectrum

_FEWEST_NODES = 8
_LEAST_PRECISION = 0.2  # of a log strength, whose prior's lower tail is too long for its curvature to describe
_POWER = 0.1  # of the strengths, whose posterior is then nearly symmetric
_TOO_FAR = 3.0  # times the rise in the objective that a normal would show
_TEMPERINGS = 0.8 ** np.arange(100)


def node_count(free: Bool[Array, " p"]) -> Count:
    return namespace(free).maximum(free.sum() + 1, _FEWEST_NODES)


def standard_nodes(free: Bool[Array, " p"], rows: int) -> Float[Array, "{rows} p"]:
    """Points with a mean of 0 and a covariance of I, none of whose coordinates exceeds √2: a Hartley matrix's rows.

    They are 0 where not `free`, and repeat after `node_count` rows.
    """
    xp = namespace(free)
    angles = 2 * np.pi * np.arange(rows)[:, None] * free.cumsum() / node_count(free)
    return (xp.cos(angles) + xp.sin(angles)) * free


def node_moves(
    point: Float[Array, " p"], information: Float[Array, "p p"], free: Bool[Array, " p"], standard: Float[Array, "J p"]
) -> Float[Array, "J p"]:
    """Equation 20: (s / ŝ)^κ = 1 + κ (A^(−1/2) e − κ A⁻¹ 1), where A is the information in log s at its mode, ŝ.

    That is Laplace's approximation for s^κ; the last term moves the mode to that scale. It gives log(s / ŝ).
    """
    xp = namespace(point, information, free)
    per_log = xp.where(free, -xp.expm1(-point), 0.0)
    precision = per_log[:, None] * information * per_log
    values, vectors = np.linalg.eigh(precision) if xp is np else spectrum(precision)
    root = (vectors / xp.sqrt(xp.maximum(values, _LEAST_PRECISION))) @ vectors.T * (free & free[:, None])
    return xp.log(xp.maximum(1 + _POWER * (standard - _POWER * root.sum(axis=0)) @ root, 0.5)) / _POWER


def node_points(
    point: Float[Array, " p"], moves: Float[Array, "J p"], free: Bool[Array, " p"], limits: tuple[np.ndarray, ...]
) -> Float[Array, "J p"]:
    xp = namespace(point, moves, free)
    return xp.where(free, xp.clip(xp.log1p(xp.expm1(point) * xp.exp(moves)), *limits), point)


def log_densities(rises: Float[Array, " J"], moves: Float[Array, "J p"]) -> Float[Array, " J"]:
    """Those of the powers of the strengths, up to a constant, from the objective's rise at each node."""
    return -rises - _POWER * moves.sum(axis=1)


def too_far(densities: Float[Array, " J"], free: Bool[Array, " p"]) -> Flag:
    """The average information can understate the curvature. The nodes then lie too far out, and must be drawn in.

    A node whose mode was not found has a log density of −inf.
    """
    xp, used = namespace(densities, free), np.arange(len(densities)) < node_count(free)
    median = xp.nanmedian(xp.where(used, -densities, np.nan))
    return (median >= _TOO_FAR * free.sum() / 2) | (used & xp.isinf(densities)).any()


def tempered_shares(log_ratios: Float[Array, " J"]) -> Float[Array, " J"]:
    """Importance weights, tempered until a third of the nodes count. One node alone is worse than the mode."""
    xp = namespace(log_ratios)
    usable = xp.isfinite(log_ratios)
    shares = xp.exp(_TEMPERINGS[:, None] * xp.where(usable, log_ratios - log_ratios.max(), 0.0)) * usable
    shares /= shares.sum(axis=1, keepdims=True)
    return shares[xp.argmax(3 / xp.sum(shares**2, axis=1) >= usable.sum())]


def node_shares(densities: Float[Array, " J"], standard: Float[Array, "J p"]) -> Float[Array, " J"]:
    return tempered_shares(densities + (standard**2).sum(axis=1) / 2)
