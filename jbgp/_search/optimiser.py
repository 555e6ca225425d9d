"""A bounded quasi-Newton search: optax's L-BFGS in coordinates whitened by an information matrix.

The information matrix gets the scale right from the first step, and the secant pairs correct it. A trust
region replaces the line search, because PQL has a gradient but no objective to search along.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from jbgp._base.types import Array, Scalar

_MEMORY = 8
_WIDEST_RADIUS = 1.2
_DAMPING = 1e-4
_LEAST_COSINE = 0.2
_FLAT_CURVATURE = 1e-2
_RIDGE_TOLERANCE = 1e-3
_UNSETTLED = 1.0
_TRUSTED_DRIFT = 0.1  # for each unit of the step

State = TypeVar("State")
Point: TypeAlias = Float[np.ndarray, " p"]
Matrix: TypeAlias = Float[np.ndarray, "p p"]
Pairs: TypeAlias = tuple[tuple[Point, Point], ...]


class Local(Protocol):
    """What is known at a point. `drift` is how far an inner solve still moved; 0 means exact."""

    @property
    def value(self) -> Scalar: ...
    @property
    def gradient(self) -> Float[Array, " p"]: ...
    @property
    def information(self) -> Float[Array, "p p"]: ...
    @property
    def drift(self) -> Scalar: ...


@dataclasses.dataclass(frozen=True)
class Region:
    """Bounds, equal for a held coordinate; and the size of a large step in each coordinate."""

    lower: Point
    upper: Point
    stride: Point


@dataclasses.dataclass(frozen=True)
class Visit(Generic[State]):
    point: Point
    local: Any
    state: State


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[State]):
    visit: Visit[State]
    converged: bool
    iterations: int
    pairs: Pairs


@jax.jit
def _lbfgs_inverse(
    moves: Float[Array, "M p"], changes: Float[Array, "M p"], weights: Float[Array, " M"]
) -> Float[Array, "p p"]:
    """The matrix that optax applies to a gradient, given its memory. It overwrites the last slot."""
    solver = optax.scale_by_lbfgs(memory_size=len(weights), scale_init_precond=False)
    origin = jnp.zeros_like(moves[0])
    memory = solver.init(origin)._replace(diff_params_memory=moves, diff_updates_memory=changes, weights_memory=weights)
    return jax.vmap(lambda gradient: solver.update(gradient, memory, origin)[0])(jnp.eye(len(origin)))


def _free_part(visit: Visit[Any], region: Region) -> tuple[Point, Point, Matrix]:
    """The stride of each coordinate that may move, else 0; and the gradient and information in strides."""
    gradient = visit.local.gradient
    blocked = ((visit.point <= region.lower) & (gradient >= 0)) | ((visit.point >= region.upper) & (gradient <= 0))
    scale = region.stride * ~blocked
    return scale, scale * gradient, scale[:, None] * visit.local.information * scale


def _remaining_gain(visit: Visit[Any], region: Region) -> float:
    """The Newton decrement: the squared distance to the optimum in standard errors."""
    _, gradient, information = _free_part(visit, region)
    values, vectors = np.linalg.eigh(information)
    return float(np.sum((gradient @ vectors) ** 2 / (np.abs(values) + _FLAT_CURVATURE)))


def _curvature(information: Matrix, pairs: Pairs) -> Matrix:
    """The information matrix as corrected by the secant pairs that show a clearly positive curvature."""
    values, vectors = np.linalg.eigh(information)
    stretch = np.sqrt(np.abs(values) + _DAMPING)
    moves, changes = np.zeros((2, _MEMORY + 1, len(values)))
    weights = np.zeros(_MEMORY + 1)
    for slot, (move, change) in enumerate(pairs):
        moves[slot], changes[slot] = move @ vectors * stretch, change @ vectors / stretch
        product = moves[slot] @ changes[slot]
        if product > _LEAST_COSINE * np.linalg.norm(moves[slot]) * np.linalg.norm(changes[slot]):
            weights[slot] = 1 / product
    root = vectors * stretch
    return root @ np.linalg.solve(np.asarray(_lbfgs_inverse(moves, changes, weights)), root.T)


def _box_minimum(gradient: Point, curvature: Matrix, lower: Point, upper: Point) -> Point:
    """Minimise a convex quadratic over a box around 0, by the active-set method."""
    step, free = np.zeros_like(gradient), lower < upper
    for _ in range(10 * len(step)):
        change = np.zeros_like(step)
        change[free] = -np.linalg.solve(curvature[np.ix_(free, free)], (gradient + curvature @ step)[free])
        edge = np.where(change > 0, upper, lower)
        room = np.divide(edge - step, change, out=np.full_like(step, np.inf), where=change != 0)
        if room[first := np.argmin(room)] < 1:
            step += room[first] * change
            step[first], free[first] = edge[first], False
            continue
        step += change
        inward = (gradient + curvature @ step) * np.where(step >= upper, 1, -1) * (~free & (lower < upper))
        if inward.max() <= 1e-12:
            break
        free[np.argmax(inward)] = True
    return step


def _propose(visit: Visit[Any], region: Region, pairs: Pairs, radius: float) -> Point:
    scale, gradient, information = _free_part(visit, region)
    curvature = _curvature(information, tuple((s * (scale > 0) / region.stride, y * scale) for s, y in pairs))
    lower, upper = ((edge - visit.point) / region.stride for edge in (region.lower, region.upper))
    reach = radius * (scale > 0)
    step = _box_minimum(gradient, curvature, np.maximum(lower, -reach), np.minimum(upper, reach))
    moved = visit.point + step * region.stride
    return np.select([step <= lower, step >= upper], [region.lower, region.upper], moved)


def _finite(local: Local) -> bool:
    return all(np.isfinite(part).all() for part in (local.value, local.gradient, local.information, local.drift))


def _got_worse(old: Visit[Any], new: Visit[Any], has_objective: bool) -> bool:
    """Without an objective, the trapezoid rule on the gradients stands in for its change."""
    if has_objective and abs(change := new.local.value - old.local.value) > 1e-3:
        return bool(change > 0)
    return bool((old.local.gradient + new.local.gradient) @ (new.point - old.point) > 0)


def _is_optimum(
    new: Visit[Any], best: Visit[Any] | None, region: Region, has_objective: bool, tolerance: float, iteration: int
) -> bool:
    """A flat place counts only if it is no higher than the best so far.

    A long search is following a flat ridge, usually of a growing variance and θ, that may have no end. So
    from iteration 15 to 35 the tolerance widens, to 0.03 standard errors at most.
    """
    higher = has_objective and best is not None and new.local.value > best.local.value + 1e-2 + best.local.drift
    widened = max(tolerance, _RIDGE_TOLERANCE * 10 ** (min(iteration - 35, 0) / 5))
    return not higher and _remaining_gain(new, region) < widened and new.local.drift**2 < tolerance


def minimise(
    evaluate: Callable[[Point, Point, State], tuple[Local, State]],
    point: Point,
    state: State,
    region: Region,
    *,
    has_objective: bool,
    tolerance: float,
    max_iterations: int,
    pairs: Pairs = (),
    stop: Callable[[Visit[State]], bool] | None = None,
) -> Outcome[State]:
    """Search from `point` until the Newton decrement is under `tolerance`, or `stop` gives a point up.

    `evaluate(point, move, state)` gets the state of an earlier call, made `move` away.
    """
    best: Visit[State] | None = None
    last: Visit[State] | None = None
    move, radius, setbacks = np.zeros_like(point), _WIDEST_RADIUS, 0
    for iteration in range(1, max_iterations + 1):
        new = Visit(point, *evaluate(point, move, state))
        travelled = _WIDEST_RADIUS if best is None else np.abs((point - best.point) / region.stride).max()
        trusted = max(_TRUSTED_DRIFT * travelled, 1e-9)
        if finite := _finite(new.local):
            last = new
            # After a setback, the inner solve must settle before a point is judged.
            if new.local.drift > (trusted if setbacks > 1 else _UNSETTLED):
                state, move = new.state, np.zeros_like(point)
                continue
            if stop is not None and new.local.drift < _TRUSTED_DRIFT * _WIDEST_RADIUS and stop(new):
                return Outcome(new, False, iteration, pairs)
            if _is_optimum(new, best, region, has_objective, tolerance, iteration):
                return Outcome(new, True, iteration, pairs)
        if best is None:
            if not finite:
                break
            best = new
        else:
            reliable = finite and best.local.drift < trusted
            if reliable and new.local.drift < trusted:
                pairs = (*pairs, (point - best.point, new.local.gradient - best.local.gradient))[-_MEMORY:]
            worse = not finite or _got_worse(best, new, has_objective)
            setbacks += worse
            # A ceiling that falls with each setback breaks cycles, which no objective rules out for PQL.
            ceiling = _WIDEST_RADIUS / (1 + setbacks / 4)
            radius = max(travelled / 3, 1e-8) if worse else min(max(radius, 2 * travelled), ceiling)
            # A point is kept over a worse one only if its own gradient can be trusted.
            if finite and not (worse and reliable):
                best = new
        point = _propose(best, region, pairs, radius)
        state, move = best.state, point - best.point
    if (visit := best or last) is None:
        raise FloatingPointError(
            "The objective is not finite at the starting point. Check for extreme values in fixed= or trials=."
        )
    return Outcome(visit, False, iteration, pairs)
