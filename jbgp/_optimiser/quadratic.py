"""The optimiser's quadratic model: its curvature, and its minimum over a box."""

from typing import Any, TypeAlias

from jaxtyping import Float

from jbgp._base.arithmetic import nonsingular
from jbgp._base.control import repeat_while
from jbgp._base.precision import namespace
from jbgp._base.types import Array

_DAMPING = 1e-4  # is added to every curvature, so that the model has a minimum
_LEAST_COSINE = 0.2  # between a move and its change of gradient; a pair with less would make the model ill-conditioned

Point: TypeAlias = Float[Array, " p"]
Matrix: TypeAlias = Float[Array, "p p"]


def corrected(information: Matrix, moves: Float[Array, "pairs p"], changes: Float[Array, "pairs p"]) -> Matrix:
    """Update the information matrix by BFGS, with each secant pair that shows a clearly positive curvature.

    The work is done in coordinates in which that matrix is the identity, so that the test of a pair has no units.
    """
    xp = namespace(information, moves, changes)
    values, vectors = xp.linalg.eigh(information)
    stretch = xp.sqrt(abs(values) + _DAMPING)
    moves = moves @ vectors * stretch
    changes = changes @ vectors / stretch
    products = xp.sum(moves * changes, axis=1)
    lengths = xp.linalg.norm(xp.stack([moves, changes]), axis=2)
    usable = products > _LEAST_COSINE * lengths[0] * lengths[1]
    order = xp.argsort(~usable, stable=True)

    def update(state: tuple[Any, ...]) -> tuple[Any, ...]:
        done, white = state
        move = moves[order[done]]
        change = changes[order[done]]
        expected = white @ move
        gained = xp.outer(change, change / (move @ change))
        lost = xp.outer(expected, expected / (move @ expected))
        # A gentle pair after a very steep one cancels to rounding error, which must not leave the matrix singular.
        rounding = 4 * xp.finfo(white.dtype).eps * xp.trace(white)
        return done + 1, white - lost + gained + rounding * xp.eye(len(values))

    white = repeat_while(lambda state: state[0] < usable.sum(), update, (0, xp.eye(len(values))), moves, changes)[1]
    return (vectors * stretch) @ white @ (vectors * stretch).T


def box_minimum(gradient: Point, curvature: Matrix, lower: Point, upper: Point) -> Point:
    """Minimise a convex quadratic over a box around 0, by the active-set method."""
    given = gradient, curvature, lower, upper
    xp = namespace(given)
    size = len(gradient)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Go to the minimum in the free coordinates, or to the first edge on the way, which then holds one.

        At the minimum, the held coordinate whose slope points most into the box is released. If none does, it is done.
        """
        rounds_left, step, free = state
        reduced = nonsingular(xp.where(free & free[:, None], curvature, xp.eye(size)))
        change = -xp.linalg.solve(reduced, free * (gradient + curvature @ step)) * free
        edge = xp.where(change > 0, upper, lower)
        room = xp.where(change == 0, xp.inf, (edge - step) / xp.where(change == 0, 1.0, change))
        stopped = (xp.arange(size) == room.argmin()) & (room < 1)
        step = xp.where(stopped, edge, step + xp.minimum(room.min(), 1.0) * change)
        inward = (gradient + curvature @ step) * xp.where(step >= upper, 1, -1) * (~free & (lower < upper))
        released = (xp.arange(size) == inward.argmax()) & (inward > 1e-12) & ~stopped.any()
        return xp.where((stopped | released).any(), rounds_left - 1, 0), step, (free & ~stopped) | released

    start = xp.asarray(10 * size), xp.zeros_like(gradient), lower < upper
    return repeat_while(lambda state: state[0] > 0, advance, start, given)[1]
