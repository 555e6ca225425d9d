"""The optimiser, driven from Python: the loop can show progress, be interrupted, and give a point up."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from jbgp._base.types import Scalar
from jbgp._optimiser.quadratic import Matrix, Point
from jbgp._optimiser.trust_region import SETTLED_DRIFT, Pairs, Region, trust_region

Warm = TypeVar("Warm")


class Local(Protocol):
    """What an objective must give at a point. `trust_region.Reading` says what each part means."""

    @property
    def value(self) -> Scalar: ...
    @property
    def gradient(self) -> Point: ...
    @property
    def information(self) -> Matrix: ...
    @property
    def drift(self) -> Scalar: ...


@dataclasses.dataclass(frozen=True)
class Visit(Generic[Warm]):
    """A point, with the objective there and the `state` that an inner solve can go on from."""

    point: Point
    local: Any
    state: Warm


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[Warm]):
    """How a search ended. Its `pairs` let a later search keep what this one learnt of the curvature."""

    visit: Visit[Warm]
    converged: bool
    pairs: Pairs | None
    stopped: bool = False  # by the caller's `stop`


def minimise(
    evaluate: Callable[[Point, Point, Warm], tuple[Local, Warm]],
    start: Visit[Warm],
    region: Region,
    *,
    has_objective: bool,
    tolerance: float,
    max_iterations: int,
    pairs: Pairs | None = None,
    stop: Callable[[Visit[Warm]], bool] | None = None,
) -> Outcome[Warm]:
    """Search until the optimiser has converged, or `stop` gives a point up. `start.local` is None unless it is known.

    `evaluate(point, move, state)` gets the state of an earlier call, made `move` away.
    """
    optimiser = trust_region(region, has_objective=has_objective, tolerance=tolerance, pairs=pairs)
    state: Any = optimiser.init(start.point)
    point = start.point
    origin = start  # the visit whose inner solve the next one starts from
    best = None
    last_finite = None
    for iteration in range(max_iterations):
        is_known = iteration == 0 and start.local is not None
        new = start if is_known else Visit(point, *evaluate(point, point - origin.point, origin.state))
        extras = {"value": new.local.value, "information": new.local.information, "drift": new.local.drift}
        pairs = state.pairs
        with np.errstate(invalid="ignore", over="ignore"):  # The verdict says whether the point is finite.
            change, state = optimiser.update(new.local.gradient, state, point, **extras)
        verdict = state.verdict

        is_comparable = verdict.finite and not verdict.settling and new.local.drift < SETTLED_DRIFT
        if stop is not None and is_comparable and stop(new):
            return Outcome(new, False, pairs, stopped=True)
        if verdict.converged:
            return Outcome(new, True, pairs)

        if verdict.improved:
            best = new
        if verdict.finite:
            last_finite = new
        next_origin = new if verdict.settling else best
        if next_origin is None:
            break
        origin = next_origin
        point = region.snap(point + np.asarray(change))

    visit = best or last_finite
    if visit is None:
        raise FloatingPointError(
            "The objective is not finite at the starting point. Check for extreme values in fixed= or trials=."
        )
    return Outcome(visit, False, state.pairs)
