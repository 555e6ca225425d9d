"""The rules for random paths."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jbgp._base.arithmetic import even_normals
from jbgp._base.subsets import even_points
from jbgp._base.types import Array, Count, Key
from jbgp._memory.memory import Memory
from jbgp._memory.states import every_past, long_run_weights
from jbgp._prediction.engine.branching import Branching
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Particles, Step
from jbgp._prediction.engine.reports import Reports
from jbgp._prediction.engine.sampling import Sampling
from jbgp._prediction.intercepts import Belief

_OWN_SHARE = 0.25  # of an intercept's variance, which each such normal keeps


def flat(tries: Any) -> Any:
    """Lay the tries of all the particles along one axis."""
    return jax.tree.map(lambda part: part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]), tries)


def taken(tree: Any, places: Int[Array, "kept draws rows"]) -> Any:
    """Take the particles at these places from every leaf."""

    def of_leaf(leaf: Array) -> Array:
        return jnp.take_along_axis(leaf, places.reshape(places.shape + (1,) * (leaf.ndim - 3)), axis=0)

    return jax.tree.map(of_leaf, tree)


def systematic(key: Key, weight: Float[Array, "particles draws rows"], count: int) -> Int[Array, "{count} draws rows"]:
    """Choose so many particles, each about as often as its weight says. Equal weights keep every one in its place."""
    levels = (jnp.arange(count)[:, None, None] + jax.random.uniform(key, weight.shape[1:])) / count
    find = functools.partial(jnp.searchsorted, side="right", method="scan_unrolled")
    return jax.vmap(jax.vmap(find, 1, 1), 2, 2)(jnp.cumsum(weight, axis=0)[:-1], levels)


class Bootstrap(Sampling):
    """Random noise, and systematic resampling. Every particle of a path has the same `score` for its intercept."""

    smooth = False

    def __init__(
        self, memory: Memory, particles: int, weighs: bool, key: Key, score: Array, reports: Reports | None
    ) -> None:
        super().__init__(memory, particles, weighs)
        self.reports = reports
        self.noise_key, self.choice_key = jax.random.split(key)
        self.score = score

    def first(self, dynamics: Dynamics) -> Particles:
        """Several particles share out the prior of an intercept, so that together they can learn any shape."""
        particles = super().first(dynamics)
        if self.reports is not None:
            particles = particles._replace(due=jnp.zeros((*particles.weight.shape, len(self.reports.weights))))
        if particles.belief is None or self.particles == 1:
            return particles
        variance = particles.belief.variance
        centres = jnp.sqrt((1 - _OWN_SHARE) * variance) * even_normals(self.particles)[:, None, None]
        return particles._replace(belief=Belief(centres, _OWN_SHARE * variance))

    def noise(self, number: Count) -> tuple[Array, Array]:
        """A path's particles share one random shift of a lattice, so the copies of any one of them spread evenly.

        No uniform number is 0, whose normal score is infinite.
        """
        key = jax.random.fold_in(self.noise_key, number)
        eps = jnp.finfo(float).eps
        shift = jax.random.uniform(key, (1, *self.score.shape, self.noise_size), minval=eps)
        lattice = even_points(self.particles, 1 + self.noise_size)[:, None, None, 1:]
        return self.score, jnp.clip((shift + (lattice - lattice[0]) % 1) % 1, eps, 1 - eps)

    def reported(self, step: Step) -> Step:
        return step if self.reports is None else self.reports.weigh(step)

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        tries = flat(tries)
        if self.particles == 1 or not (self.weighs or self.reports):
            return tries, None
        ancestors = systematic(jax.random.fold_in(self.choice_key, number), tries.weight, self.particles)
        return taken(tries, ancestors)._replace(weight=jnp.full_like(tries.weight, 1 / self.particles)), ancestors


class RandomBranching(Branching):
    """Each group keeps one of its tries, chosen by their weights. If a group is one state, that loses nothing."""

    def __init__(self, memory: Memory, steps: int, key: Key, score: Array) -> None:
        """Any intercept of a path has this standard `score` from the start, so no history informs it."""
        super().__init__(memory, steps, paths=0, weighs=True)
        self.key = key
        self.score = score

    def first(self, dynamics: Dynamics) -> Particles:
        """An unknown start is the long-run distribution of steps that are like the first, but for their own Z_t."""
        state, weight, alive, belief, *_ = super().first(dynamics)
        if belief is not None:
            belief = Belief(jnp.sqrt(belief.variance) * self.score, belief.mean)
        if self.memory.stationary:
            state = jnp.broadcast_to(every_past(self.memory.order)[0].swapaxes(0, 1)[:, None], state.shape)
            field = dynamics.emulator.field
            eta = dynamics.lasting(0, state)
            variance = field.transient.process.diagonal(dynamics.points.inputs) + field.nugget
            normal = (eta, variance) if belief is None else (eta + belief.mean, variance + belief.variance)
            chances = self.memory.response.chance(jnp.arange(2.0)[:, None, None, None], *normal)
            weight = long_run_weights(chances.swapaxes(1, 2)).swapaxes(0, 1)
        return Particles(jnp.broadcast_to(state, (*weight.shape, state.shape[-1])), weight, alive, belief)

    def propose(self, step: Step) -> tuple[Array, Array]:
        values, chances = super().propose(step)
        alive = step.particles.alive
        return values, alive * chances + (1 - alive) * (values == (self.memory.absorbing or 0))

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        tries = flat(tries)
        group = self.successors(number).ravel()
        noise = jax.random.gumbel(jax.random.fold_in(self.key, number), tries.weight.shape)
        scores = jnp.log(lax.stop_gradient(tries.weight)) + noise
        is_best = scores == jax.ops.segment_max(scores, group, self.particles)[group]
        places = is_best * jnp.arange(len(group))[:, None, None]
        ancestors = jnp.maximum(jax.ops.segment_max(places, group, self.particles), 0)
        weight = jax.ops.segment_sum(tries.weight, group, self.particles)
        return taken(tries, ancestors)._replace(weight=weight), ancestors
