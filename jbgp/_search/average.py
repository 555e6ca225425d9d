"""A fit's average over the covariance parameters: the mode at each node, from that at the centre."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jbgp._base.types import Scalar
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._search import nodes
from jbgp._search.quadratic import Point
from jbgp._search.stepper import Attempt, Stepper

_SETTLED = 0.02  # a drift; the full IWLS step then ends within about its square of the mode
_MOST_STEPS = 12


class _Settled(NamedTuple):
    rise: Scalar  # in the objective
    variance: Scalar | None
    node: Node


def _settle(stepper: Stepper, attempt: Attempt, point: Point) -> _Settled | None:
    """None if the mode at `point` is not found."""
    warm = attempt.warm
    for step in range(_MOST_STEPS):
        objective, warm = stepper.evaluate(attempt.anchors, point, (point - attempt.point) * (step == 0), warm)
        if not np.isfinite(objective.value + objective.drift):
            break
        if objective.drift < _SETTLED:
            node = jax.tree.map(np.array, stepper.newest_node(attempt.anchors, point))
            return _Settled(objective.value - attempt.objective.value, objective.variance, node)
    return None


def _placed(
    stepper: Stepper, attempt: Attempt, moves: Float[np.ndarray, "J p"]
) -> tuple[list[_Settled | None], Float[np.ndarray, " J"]]:
    """The nodes, and their log densities."""
    points = nodes.node_points(attempt.point, moves, stepper.priors.free, stepper.layout.limits)
    found = [_settle(stepper, attempt, point) for point in points]
    return found, np.asarray(nodes.log_densities(np.array([at.rise if at else np.inf for at in found]), moves))


def average(stepper: Stepper, attempt: Attempt) -> tuple[Ensemble | None, bool]:
    """The ensemble about an attempt's mode, and whether all its nodes settled. There is none if nothing is free."""
    if not (free := stepper.priors.free).any():
        return None, True
    standard = nodes.standard_nodes(free, int(nodes.node_count(free)))
    moves = np.asarray(nodes.node_moves(attempt.point, attempt.objective.information, free, standard))
    found, densities = _placed(stepper, attempt, moves)
    if nodes.too_far(densities, free):
        found, densities = _placed(stepper, attempt, moves / 2)
    if not (settled := [at for at in found if at]):
        return None, False
    shares = nodes.node_shares(densities, standard)[np.isfinite(densities)]
    widening = shares @ np.array([at.variance for at in settled]) / np.asarray(attempt.objective.variance)
    return Ensemble.of([at.node for at in settled], shares, widening), len(settled) == len(found)
