"""The minimum of an objective that may have kinks across its axes, where no gradient vanishes."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jbgp._optimiser.minimise import Local, Outcome, Visit, minimise
from jbgp._optimiser.quadratic import Point
from jbgp._optimiser.trust_region import Region

# A kink is sought by looking this near to each side, and this far, in strides.
_NEAR = 1e-4
_FAR = 1e-2
_STEEPENING = 2.0  # If the curvature is this many times larger near the point than far from it, that is a cusp.


def _at_kink(local_at: Callable[[Point], Local], point: Point, region: Region) -> Bool[np.ndarray, " p"]:
    """Mark the coordinates in which the objective rises to both sides. A cusp, of unlimited slope, does not count."""
    here = local_at(point)
    found = np.zeros(len(point), bool)
    for index in np.flatnonzero(region.lower < region.upper):
        stride = np.diag(region.stride)[index]
        left, right, *far = (local_at(point + share * stride) for share in (-_NEAR, _NEAR, -_FAR, _FAR))
        close = max(at.information[index, index] for at in (left, here, right))
        distant = max(at.information[index, index] for at in far)
        found[index] = left.gradient[index] < 0 < right.gradient[index] and close < _STEEPENING * distant
    return found


def minimise_with_kinks(
    local_at: Callable[[Point], Local], start: Point, region: Region, *, tolerance: float, max_iterations: int
) -> Outcome[None]:
    """Where a search stalls, hold the coordinates that are at a kink and search the rest, until both are settled."""

    def evaluate(point: Point, _move: Point, _state: None) -> tuple[Local, None]:
        return local_at(point), None

    point = start
    held = np.zeros(len(start), bool)
    for _ in range(2 * len(start) + 1):
        part = Region(np.where(held, point, region.lower), np.where(held, point, region.upper), region.stride)
        first = Visit(point, None, None)
        found = minimise(evaluate, first, part, has_objective=True, tolerance=tolerance, max_iterations=max_iterations)
        if found.converged and not held.any():
            return found
        point = found.visit.point
        kinked = _at_kink(local_at, point, region)
        if found.converged and kinked[held].all():
            return found
        if (kinked == held).all():
            break
        held = kinked
    return dataclasses.replace(found, converged=False)
