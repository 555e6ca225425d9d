"""Simulate series of counts step by step, on surfaces that may be random or fixed.

Counts have no groups of states to sum over. So each surface carries a few *particles*, which are paths with their own
noise. They stand for the pasts that a series may have had.

A path feeds back no count above the largest that the model has seen. Beyond that nothing restrains a term that is
linear in a lag, and the path could explode.
"""

import abc
import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count
from jbgp._prediction.count_forecast import Belief
from jbgp._prediction.surfaces import PathKeys, Surfaces, reference_pasts
from jbgp._response.counts import Uniforms, random_uniforms
from jbgp._response.observed import Responses

BURN_IN = 30
"""A series with an unknown start has been under way for so many steps, each like its first."""

ByParticle: TypeAlias = Float[Array, " particles #draws #rows"]


class PathNoise(abc.ABC):
    """The randomness of the particles, apart from that of their surfaces. A step of the burn-in is negative."""

    particles: int
    smooth: bool  # whether the counts pass gradually between whole numbers

    @abc.abstractmethod
    def of_counts(self, step: Count) -> Uniforms:
        """Give the uniform numbers that decide each particle's count."""

    @abc.abstractmethod
    def of_intercepts(self) -> ByParticle:
        """Give the standard normal that decides each particle's intercept."""

    def of_eta(self, step: Count) -> ByParticle | float:
        """Give any part of η that each particle draws anew."""
        return 0.0

    def ancestors(self, step: Count, log_weights: ByParticle) -> Int[Array, "particles draws rows"]:
        """Choose the particles that carry on after a count has been observed, which had these log chances."""
        raise NotImplementedError


class RandomNoise(PathNoise):
    """Independent noise for so many particles on each surface and at each input."""

    smooth = False

    def __init__(self, keys: PathKeys, particles: int, draws: int, rows: int) -> None:
        self.keys = keys
        self.particles = particles
        self.shape = particles, draws, rows

    def of_counts(self, step: Count) -> Uniforms:
        return random_uniforms(self.keys.at(step)[2], self.shape)

    def of_intercepts(self) -> ByParticle:
        return jax.random.normal(self.keys.intercepts, self.shape)

    def ancestors(self, step: Count, log_weights: ByParticle) -> Int[Array, "particles draws rows"]:
        """They are drawn in proportion to those chances."""
        key = jax.random.fold_in(self.keys.at(step)[2], 1)
        return jax.random.categorical(key, log_weights, axis=0, shape=self.shape)


class CountPaths(NamedTuple):
    """Every particle at every step. The axes are the steps, the particles, the surfaces and the inputs."""

    state: Any  # before the step, along one more axis
    alive: Any  # the share of the path that has not died out; the rest describe that share
    eta: Any
    response: Any  # with any spread that it has there
    drawn: Any
    count: Any  # the one that was observed, or else the one that was drawn

    @property
    def means(self) -> Float[Array, "T particles draws rows"]:
        """The mean count at each η. A mean may be a sum of many terms, so the steps go in turn."""
        return lax.map(lambda at_step: at_step[0].mean(at_step[1]), (self.response, self.eta))


class _Carried(NamedTuple):
    """What each particle takes from one step to the next."""

    state: Any
    alive: Any  # the share of the path that had not died out before its last count
    belief: Belief  # about its series' intercept


def _lineage(paths: CountPaths, ancestors: Int[Array, "T particles draws rows"]) -> CountPaths:
    """Follow the first particle back through its ancestors, which gives one path that is drawn given the history."""

    def back(particle: jax.Array, cell: tuple[CountPaths, Array]) -> tuple[jax.Array, CountPaths]:
        at_step, chosen = cell
        earlier = jnp.take_along_axis(chosen, particle, axis=0)
        return earlier, _select(at_step, earlier)

    return lax.scan(back, jnp.zeros_like(ancestors[0, :1]), (paths, ancestors), reverse=True)[1]


def _select(tree: Any, particles: Int[Array, "kept draws rows"]) -> Any:
    """Take these particles from every leaf."""

    def of_leaf(leaf: Array) -> Array:
        return jnp.take_along_axis(leaf, particles.reshape(particles.shape + (1,) * (leaf.ndim - 3)), axis=0)

    return jax.tree.map(of_leaf, tree)


def simulate_counts(surfaces: Surfaces, history: Responses, noise: PathNoise, gaps: bool, learn: bool) -> CountPaths:
    """Simulate the particles at each input on each surface.

    Args:
        surfaces: The draws of η.
        history: The counts to keep. Its length is that of the paths.
        noise: What else is random.
        gaps: Whether each observed count informs the missing ones before it. Only one particle is then returned.
        learn: Whether the history informs the series' intercepts.
    """
    emulator = surfaces.emulator
    memory = emulator.count_memory
    inputs = surfaces.points.inputs
    shape = noise.particles, len(surfaces.beta), len(inputs)
    series_variance = emulator.field.series_variance
    of_intercepts = 0.0 if series_variance is None else noise.of_intercepts()

    # A gradient would otherwise keep the covariances of every path with every anchor, at every step.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(carry: _Carried, cell: tuple[Array, ...]) -> tuple[_Carried, Any]:
        state, was_alive, belief = carry
        step, observed, trials, ceiling = cell
        time = jnp.maximum(step, 0)
        surviving, living = memory.survivors(state)
        alive = was_alive * surviving
        past = memory.features(living)
        references = reference_pasts(past)
        surface = jax.vmap(lambda own: surfaces.eta(time, own, None, references))(past) + noise.of_eta(step)
        eta = surface + belief.mean + jnp.sqrt(belief.variance) * of_intercepts
        response = emulator.response_at(inputs, time.astype(inputs.dtype), past)
        drawn = response.from_noise(eta, noise.of_counts(step), noise.smooth)
        count = jnp.where(trials > 0, observed, jnp.where(alive > 0, drawn, 0.0))

        # Without the barrier, the compiler would draw the count again for each part of the state.
        following = memory.advance(state, lax.optimization_barrier(jnp.minimum(count, ceiling)))
        still_alive = jnp.where(trials > 0, 1.0, alive)
        learnt = belief
        if learn:
            learnt = belief.after(response, observed, trials * alive, surface, jnp.ones(()), jnp.zeros(()))
        carry = _Carried(following, still_alive, learnt)
        ancestors = None
        if gaps:
            if_alive = response.log_chance(observed, surface + belief.mean, belief.variance)
            log_chances = jnp.where(alive > 0, if_alive, jnp.where(observed > 0, -1e30, 0.0))
            ancestors = jnp.where(trials > 0, noise.ancestors(step, log_chances), jnp.arange(shape[0])[:, None, None])
            carry = _select(carry, ancestors)
        return carry, (CountPaths(state, alive, eta, response, drawn, count), ancestors)

    burn_in = BURN_IN if memory.stationary else 0
    observed, trials = (jnp.pad(part[:, 0].T, [(burn_in, 0), (0, 0)]) for part in (history.totals, history.trials))
    assert emulator.largest_count is not None
    ceilings = jnp.maximum(lax.cummax(observed, axis=0), emulator.largest_count)
    cells = jnp.arange(-burn_in, history.steps), observed, trials, ceilings
    start = jnp.broadcast_to(memory.start, (*shape, len(memory.start)))
    prior = Belief(jnp.zeros(shape), jnp.full(shape, 0.0 if series_variance is None else series_variance))
    first = varying_like(_Carried(start, jnp.ones(shape), prior), inputs, surfaces.beta, history)
    paths, ancestors = jax.tree.map(lambda leaf: leaf[burn_in:], lax.scan(advance, first, cells)[1])
    return _lineage(paths, ancestors) if gaps else paths
