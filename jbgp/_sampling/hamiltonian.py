"""A Metropolis update for independent blocks whose density is nearly standard normal.

The proposal is Hamiltonian, with the normal part solved exactly as a rotation and the rest applied as
kicks. Where a block is normal, a quarter turn is an independent draw that is always accepted. Where it
is skewed, the turn is cut into more steps, and the gradient steers them.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Key
from jbgp._kernels.process import squared_norm

# Past a quarter turn, successive draws are negatively correlated, which sharpens their mean. That suits the
# nearly normal blocks, which are those that tolerate long steps; skewed blocks mix best near a quarter turn.
_STEP_SIZES, _TURNS = (0.8, 1.1), (1.55, 2.15)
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


def evaluate(energy: Energy, position: Positions) -> Point:
    excess, pull_back = jax.vjp(lambda x: energy(x) - squared_norm(x) / 2, position)
    return Point(position, excess, pull_back(jnp.ones_like(excess))[0])


def update(key: Key, energy: Energy, start: Point, step_size: ByBlock) -> tuple[Point, ByBlock]:
    """Propose, then accept or reject each block on its own. Returns the acceptance probabilities too."""
    momentum_key, uniform_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, start.position.shape)
    jitter, uniform = jax.random.uniform(uniform_key, (2, len(step_size)))
    turn = jnp.interp(step_size, jnp.array(_STEP_SIZES), jnp.array(_TURNS))
    steps = jnp.clip(jnp.ceil(jnp.max(_SHORTFALL * turn / step_size)), 1, _MOST_STEPS)
    angle = (jnp.minimum(step_size, turn / steps) * (0.9 + 0.2 * jitter))[:, None]

    def leap(_: Count, state: tuple[Point, Positions]) -> tuple[Point, Positions]:
        point, velocity = state
        velocity -= angle / 2 * point.gradient
        moved = evaluate(energy, jnp.cos(angle) * point.position + jnp.sin(angle) * velocity)
        velocity = jnp.cos(angle) * velocity - jnp.sin(angle) * point.position
        return moved, velocity - angle / 2 * moved.gradient

    def total(point: Point, velocity: Positions) -> ByBlock:
        return point.excess + (squared_norm(point.position) + squared_norm(velocity)) / 2

    end, velocity = lax.fori_loop(0, steps.astype(int), leap, (start, momentum))
    change = total(start, momentum) - total(end, velocity)
    acceptance = jnp.where(jnp.isnan(change), 0.0, jnp.exp(jnp.minimum(change, 0.0)))
    accepted = uniform < acceptance
    return jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, end, start), acceptance


def adapt(step_size: ByBlock, acceptance: ByBlock, iteration: Count) -> ByBlock:
    """A Robbins–Monro step of each block's step size towards the target acceptance."""
    rate = 2.0 / (iteration + 4.0) ** 0.75
    return jnp.clip(step_size * jnp.exp(rate * (acceptance - _TARGET_ACCEPTANCE)), 1e-3, _LONGEST_STEP)
