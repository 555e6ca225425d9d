"""A Metropolis update for independent blocks whose density is nearly standard normal.

The proposal is Hamiltonian, with the normal part solved exactly as a rotation and the rest applied as
kicks. Where a block is normal, a quarter turn is an independent draw that is always accepted. Where it
is skewed, the turn is cut into more steps, and the gradient steers them.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.control import either
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Flag
from jbgp._sampling.noise import Noise

# Past a quarter turn, successive draws are negatively correlated, which sharpens their mean. That suits the
# nearly normal blocks, which are those that tolerate long steps; skewed blocks and all tails mix best near a quarter.
_STEP_SIZES = (0.8, 1.1)
_TURNS = (1.55, 1.75)
_SHORTFALL = 0.88  # the share of its turn that every block must be able to reach
_LONGEST_STEP = 1.15
_MOST_STEPS = 32
_TARGET_ACCEPTANCE = 0.92

Positions: TypeAlias = Float[Array, "blocks size"]
ByBlock: TypeAlias = Float[Array, " blocks"]
Energy: TypeAlias = Callable[[Positions], ByBlock]


@pytree
class Point:
    """Positions, with the excess of the energy over a standard normal's, and its gradient."""

    position: Float[Array, "*chains blocks size"]
    excess: Float[Array, "*chains blocks"]
    gradient: Float[Array, "*chains blocks size"]

    @classmethod
    def at(cls, position: Positions) -> "Point":
        """Make a point whose energy is not known yet."""
        xp = namespace(position)
        return cls(position, xp.zeros(len(position), position.dtype), xp.zeros_like(position))


def _evaluate(energy: Energy, position: Positions) -> Point:
    """Find the excess energy and its gradient at a position."""
    excess, pull_back = jax.vjp(lambda x: energy(x) - squared_norm(x) / 2, position)
    return Point(position, excess, pull_back(jnp.ones_like(excess))[0])


def words_needed(blocks: int, size: int) -> int:
    """Count the random words of one `update`: a momentum, a jitter and an acceptance test for each block."""
    return blocks * (size + 2)


def _step_angles(step_size: ByBlock, jitter: ByBlock) -> tuple[Count, Float[Array, "blocks 1"]]:
    """Cut each block's turn into steps. All take as many as the most skewed needs, and so the others' are shorter."""
    normality = jnp.clip((step_size - _STEP_SIZES[0]) / np.ptp(_STEP_SIZES), 0, 1)
    turn = _TURNS[0] + (_TURNS[1] - _TURNS[0]) * normality
    steps = jnp.clip(jnp.ceil(jnp.max(_SHORTFALL * turn / step_size)), 1, _MOST_STEPS)
    return steps.astype(int), (jnp.minimum(step_size, turn / steps) * (0.9 + 0.2 * jitter))[:, None]


def update(
    noise: Noise, energy: Energy, start: Point, step_size: ByBlock, known: Flag = False
) -> tuple[Point, ByBlock]:
    """Propose, then accept or reject each block on its own. Give the new point and the acceptance probabilities.

    Unless the energy at `start` is `known`, a leap of no length finds it. So only one copy of it is compiled.
    """
    momentum = noise.normal(*start.position.shape)
    jitter, uniform = noise.uniform(2, len(step_size))
    steps, step_angle = _step_angles(step_size, jitter)

    def leap(number: Count, state: tuple[Point, Point, Positions]) -> tuple[Point, Point, Positions]:
        """Kick, rotate and kick again. Leap 0 stays where it is, and records the energy there."""
        first, point, velocity = state
        angle = jnp.where(number > 0, step_angle, 0.0)
        velocity -= angle / 2 * point.gradient
        moved = _evaluate(energy, jnp.cos(angle) * point.position + jnp.sin(angle) * velocity)
        velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * point.position
        at_first = either(number > 0, (first.excess, first.gradient), (moved.excess, moved.gradient))
        return Point(first.position, *at_first), moved, velocity - angle / 2 * moved.gradient

    def total(point: Point, velocity: Positions) -> ByBlock:
        return point.excess + (squared_norm(point.position) + squared_norm(velocity)) / 2

    start, end, velocity = lax.fori_loop(jnp.asarray(known, int), steps + 1, leap, (start, start, momentum))
    change = total(start, momentum) - total(end, velocity)
    acceptance = jnp.where(jnp.isnan(change), 0.0, jnp.exp(jnp.minimum(change, 0.0)))
    accepted = uniform < acceptance
    return jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, end, start), acceptance


def adapt(step_size: ByBlock, acceptance: ByBlock, iteration: Count) -> ByBlock:
    """Move each block's step size towards the target acceptance, by one step of Robbins and Monro's method."""
    rate = 2.0 / (iteration + 4.0) ** 0.75
    return jnp.clip(step_size * jnp.exp(rate * (acceptance - _TARGET_ACCEPTANCE)), 1e-3, _LONGEST_STEP)
