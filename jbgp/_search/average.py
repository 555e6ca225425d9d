"""A small deterministic rule for the posterior of the covariance parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from jbgp._base.types import Scalar
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._search.stepper import Run, Stepper

_FEWEST_NODES = 8
_SETTLED = 0.02  # a drift; the full IWLS step then ends within about its square of the mode
_MOST_STEPS = 12
_LEAST_PRECISION = 0.2  # of a log strength, whose prior's lower tail is too long for its curvature to describe
_POWER = 0.1  # of the strengths, whose posterior is then nearly symmetric
_TOO_FAR = 3.0  # times the rise in the objective that a normal would show


class _Settled(NamedTuple):
    log_density: float  # of the powers of the strengths, up to a constant
    variance: Scalar
    node: Node


def standard_nodes(size: int) -> Float[np.ndarray, "J {size}"]:
    """Points with a mean of 0 and a covariance of I, none of whose coordinates exceeds √2: a Hartley matrix's rows."""
    count = max(size + 1, _FEWEST_NODES)
    angles = 2 * np.pi * np.outer(np.arange(count), np.arange(1, size + 1)) / count
    return np.cos(angles) + np.sin(angles)


def _moves(
    run: Run, free: Bool[np.ndarray, " p"], standard: Float[np.ndarray, "J free"]
) -> Float[np.ndarray, "J free"]:
    """Equation 20: (s / ŝ)^κ = 1 + κ (A^(−1/2) e − κ A⁻¹ 1), where A is the information in log s at its mode, ŝ.

    That is Laplace's approximation for s^κ; the last term moves the mode to that scale. It gives log(s / ŝ).
    """
    per_log = -np.expm1(-run.point[free])
    values, vectors = np.linalg.eigh(per_log[:, None] * run.objective.information[np.ix_(free, free)] * per_log)
    root = (vectors / np.sqrt(np.maximum(values, _LEAST_PRECISION))) @ vectors.T
    return np.log(np.maximum(1 + _POWER * (standard - _POWER * root.sum(axis=0)) @ root, 0.5)) / _POWER


def _settle(stepper: Stepper, run: Run, move: Float[np.ndarray, " free"]) -> _Settled | None:
    """The fit with the logs of the free strengths moved from the run's. None if its mode is not found."""
    point, free, warm = run.point.copy(), stepper.priors.free, run.outcome.visit.state
    limits = (limit[free] for limit in stepper.layout.limits)
    point[free] = np.clip(np.log1p(np.expm1(point[free]) * np.exp(move)), *limits)
    for step in range(_MOST_STEPS):
        objective, warm = stepper.evaluate(run.anchors, point, (point - run.point) * (step == 0), warm)
        if not np.isfinite(objective.value + objective.drift):
            break
        if objective.drift < _SETTLED:
            log_density = float(run.objective.value - objective.value - _POWER * move.sum())
            return _Settled(log_density, objective.variance, jax.tree.map(np.array, stepper.newest_node(point)))
    return None


def _placed(stepper: Stepper, run: Run, standard: Float[np.ndarray, "J free"]) -> list[_Settled | None]:
    """The average information can understate the curvature. The nodes then lie too far out, and are drawn in."""
    moves = _moves(run, stepper.priors.free, standard)
    found = [_settle(stepper, run, move) for move in moves]
    if np.median([-at.log_density if at else np.inf for at in found]) < _TOO_FAR * standard.shape[1] / 2 and all(found):
        return found
    return [_settle(stepper, run, move / 2) for move in moves]


def tempered_shares(log_ratios: Float[np.ndarray, " J"]) -> Float[np.ndarray, " J"]:
    """Importance weights, tempered until a third of the nodes count. One node alone is worse than the mode."""
    while 3 / np.sum((shares := softmax(log_ratios)) ** 2) < len(shares):
        log_ratios = 0.8 * log_ratios
    return shares


def average(stepper: Stepper, run: Run) -> tuple[Ensemble | None, bool]:
    """The ensemble about a run's mode, and whether all its nodes settled. There is none if nothing is free."""
    if not (size := int(stepper.priors.free.sum())):
        return None, True
    standard = standard_nodes(size)
    if not (found := {j: at for j, at in enumerate(_placed(stepper, run, standard)) if at}):
        return None, False
    shares = tempered_shares(np.array([standard[j] @ standard[j] / 2 + at.log_density for j, at in found.items()]))
    widening = shares @ [at.variance for at in found.values()] / run.objective.variance
    return Ensemble.of([at.node for at in found.values()], shares, widening), len(found) == len(standard)
