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

from jbgp._base.control import either
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Flag
from jbgp._kernels.process import squared_norm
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
        """With the rest not yet known."""
        xp = namespace(position)
        return cls(position, xp.zeros(len(position), position.dtype), xp.zeros_like(position))


def _evaluate(energy: Energy, position: Positions) -> Point:
    excess, pull_back = jax.vjp(lambda x: energy(x) - squared_norm(x) / 2, position)
    return Point(position, excess, pull_back(jnp.ones_like(excess))[0])


def words_needed(blocks: int, size: int) -> int:
    return blocks * (size + 2)


def update(
    noise: Noise, energy: Energy, start: Point, step_size: ByBlock, known: Flag = False
) -> tuple[Point, ByBlock]:
    """Propose, then accept or reject each block on its own. Returns the acceptance probabilities too.

    Unless the energy at `start` is `known`, a leap of no length finds it. So only one copy of it is compiled.
    """
    momentum = noise.normal(*start.position.shape)
    jitter, uniform = noise.uniform(2, len(step_size))
    turn = _TURNS[0] + (_TURNS[1] - _TURNS[0]) * jnp.clip((step_size - _STEP_SIZES[0]) / np.ptp(_STEP_SIZES), 0, 1)
    steps = jnp.clip(jnp.ceil(jnp.max(_SHORTFALL * turn / step_size)), 1, _MOST_STEPS)
    whole_angle = (jnp.minimum(step_size, turn / steps) * (0.9 + 0.2 * jitter))[:, None]

    def leap(number: Count, state: tuple[Point, Point, Positions]) -> tuple[Point, Point, Positions]:
        first, point, velocity = state
        angle = jnp.where(number > 0, whole_angle, 0.0)
        velocity -= angle / 2 * point.gradient
        moved = _evaluate(energy, jnp.cos(angle) * point.position + jnp.sin(angle) * velocity)
        velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * point.position
        first = Point(
            first.position, *either(number > 0, (first.excess, first.gradient), (moved.excess, moved.gradient))
        )
        return first, moved, velocity - angle / 2 * moved.gradient

    def total(point: Point, velocity: Positions) -> ByBlock:
        return point.excess + (squared_norm(point.position) + squared_norm(velocity)) / 2

    start, end, velocity = lax.fori_loop(jnp.asarray(known, int), steps.astype(int) + 1, leap, (start, start, momentum))
    change = total(start, momentum) - total(end, velocity)
    acceptance = jnp.where(jnp.isnan(change), 0.0, jnp.exp(jnp.minimum(change, 0.0)))
    accepted = uniform < acceptance
    return jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, end, start), acceptance


def adapt(step_size: ByBlock, acceptance: ByBlock, iteration: Count) -> ByBlock:
    """A Robbins–Monro step of each block's step size towards the target acceptance."""
    rate = 2.0 / (iteration + 4.0) ** 0.75
    return jnp.clip(step_size * jnp.exp(rate * (acceptance - _TARGET_ACCEPTANCE)), 1e-3, _LONGEST_STEP)
