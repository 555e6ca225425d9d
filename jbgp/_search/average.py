"""A small deterministic rule for the posterior of the covariance parameters."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._iteration.objective import Objective
from jbgp._search.optimiser import Point
from jbgp._search.stepper import Run, Stepper

_FEWEST_NODES = 8
_SETTLED = 0.02  # a drift; the full IWLS step then ends within about its square of the mode
_MOST_STEPS = 12


def standard_nodes(size: int) -> Float[np.ndarray, "J {size}"]:
    """Points with a mean of 0 and a covariance of I, none of whose coordinates exceeds √2: a Hartley matrix's rows."""
    count = max(size + 1, _FEWEST_NODES)
    angles = 2 * np.pi * np.outer(np.arange(count), np.arange(1, size + 1)) / count
    return np.cos(angles) + np.sin(angles)


def _points(stepper: Stepper, run: Run, standard: Float[np.ndarray, "J free"]) -> list[Point]:
    """Equation 20: log s = its mode + A^(−1/2) e.

    Where the data push a strength towards 0, the objective is linear in it. Its curvature in logs is then its slope,
    which the average information misses. At the mode that slope is minus the prior's.
    """
    priors = stepper.priors
    free, mode = priors.free, run.point[priors.free]
    knee, per_log = priors.knee[free], -np.expm1(-mode)
    pushed = np.maximum(-priors.penalty(run.point)[1][free] * per_log, 0.0)
    values, vectors = np.linalg.eigh(per_log[:, None] * run.objective.information[np.ix_(free, free)] * per_log)
    values, vectors = np.linalg.eigh((vectors * np.abs(values)) @ vectors.T + np.diag(pushed))
    logs = np.log(knee * np.expm1(mode)) + standard @ (vectors / np.sqrt(values)) @ vectors.T
    points = np.tile(run.point, (len(standard), 1))
    points[:, free] = np.clip(np.log1p(np.exp(logs) / knee), *(limit[free] for limit in stepper.layout.limits))
    return list(points)


def _settle(stepper: Stepper, run: Run, point: Point) -> tuple[Objective, Node] | None:
    """None if the mode at `point` is not found."""
    warm, move = run.outcome.visit.state, point - run.point
    for _ in range(_MOST_STEPS):
        objective, warm = stepper.evaluate(run.anchors, point, move, warm)
        if not np.isfinite(objective.value + objective.drift):
            break
        if objective.drift < _SETTLED:
            return objective, jax.tree.map(np.array, stepper.newest_node(point))
        move = np.zeros_like(point)
    return None


def _shares(log_ratios: Float[np.ndarray, " J"]) -> Float[np.ndarray, " J"]:
    """Importance weights, tempered until a third of the nodes count. One node alone is worse than the mode."""
    while 3 / np.sum((shares := softmax(log_ratios)) ** 2) < len(shares):
        log_ratios = 0.8 * log_ratios
    return shares


def average(stepper: Stepper, run: Run) -> tuple[Ensemble | None, bool]:
    """The ensemble about a run's mode, and whether most of its nodes settled. There is none if nothing is free."""
    if not (size := int(stepper.priors.free.sum())):
        return None, True
    standard = standard_nodes(size)
    found = [_settle(stepper, run, point) for point in _points(stepper, run, standard)]
    if not (
        kept := [(e @ e / 2 - at[0].value, at[0].variance, at[1]) for e, at in zip(standard, found, strict=True) if at]
    ):
        return None, False
    log_ratios, variances, nodes = zip(*kept, strict=True)
    shares = _shares(np.array(log_ratios))
    return Ensemble.of(nodes, shares, shares @ variances / run.objective.variance), 2 * len(kept) > len(standard)
