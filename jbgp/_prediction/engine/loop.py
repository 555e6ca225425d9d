"""The one loop. At each step the particles try some responses, any that was observed weighs them, and some go on.

Arrays have axes for the particles, the surfaces and the inputs. The responses that are tried add a first one.

A path feeds back no response above the largest that the model or its own history has seen. Beyond that nothing
restrains a term that is linear in a lag, and the path could explode.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.intercepts import Belief
from jbgp._response.observed import Responses

T = TypeVar("T")

_LEAST_ALIVE = 1e-4  # A few particles may all be absorbed by chance. That must not make a later response impossible.


class Particles(NamedTuple):
    """What is carried from one step to the next. The particles stand for the pasts that a series may have had."""

    state: Any  # of the share that is alive, along one more axis
    weight: Any  # which adds up to 1 on each surface
    alive: Any  # the share that has not been absorbed
    belief: Belief | None  # about the series' intercept, if it has one
    due: Any = None  # as in `Reports`, if the series is seen only through those


class Step(NamedTuple):
    """What the particles expect of one step, and what they then find."""

    number: Any
    particles: Particles
    eta: Any  # the mean of a normal, for the share that is alive
    variance: Any  # None if η is certain
    response: Any  # with any spread that it has there
    values: Any = None  # the responses that they try
    chances: Any = None  # the share of each particle that each of those stands for
    log_chance: Any = None  # of the observed response, if the rule weighs by that


class Rule(abc.ABC):
    """Which responses the particles try, and which of them go on."""

    weighs: bool  # whether an observed response weighs the particles; otherwise it is only imposed on them
    burn_in: int = 0  # So many steps like the first come before it.
    pooled_axes: tuple[int, ...] = (0, 1)  # along which the weights of the tries compete

    @abc.abstractmethod
    def first(self, dynamics: Dynamics) -> Particles:
        """Give the particles before the first step."""

    @abc.abstractmethod
    def propose(self, step: Step) -> tuple[Array, Array]:
        """Give the `values` and the `chances` of a step."""

    @abc.abstractmethod
    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        """Give the next particles, and the place among the flattened tries of the ancestor of each, if it has one."""

    def blurred(self, step: Step) -> Step:
        """Give the normals against which an observed response is weighed."""
        return step

    def reported(self, step: Step, absorbing: int | None) -> Step:
        """Weigh the responses that are tried by any report of them."""
        return step


def first_particles(dynamics: Dynamics, count: int, draws: int) -> Particles:
    """Give so many equal particles at the start of a series, whose states differ between so many surfaces."""
    shape = count, *dynamics.shape
    start = dynamics.memory.start
    variance = dynamics.emulator.field.series_variance
    return Particles(
        state=jnp.broadcast_to(start, (count, draws, shape[2], len(start))),
        weight=jnp.full(shape, 1 / count),
        alive=jnp.ones(shape),
        belief=None if variance is None else Belief(jnp.zeros(shape), jnp.full(shape, variance)),
    )


def _expected(dynamics: Dynamics, particles: Particles, number: Count, shift: Any) -> Step:
    """Give the normal for each particle's η."""
    time = jnp.maximum(number, 0)
    eta, response = dynamics.step(particles.state, time)
    variance = None if dynamics.fresh is None else dynamics.fresh[time]
    if particles.belief is not None:
        eta += particles.belief.mean
        variance = particles.belief.variance + (0.0 if variance is None else variance)
    return Step(number, particles, eta if shift is None else eta + shift[time], variance, response)


def _log_chance(
    step: Step, observed: Float[Array, " rows"], trials: Float[Array, " rows"], absorbing: int | None
) -> Array:
    """Give each particle's log probability of the observed response. It means nothing where there is none."""
    trials = jnp.maximum(trials, 1.0)
    if step.variance is None:
        of_living = step.response.log_density(observed, trials, step.eta)
    else:
        of_living = step.response.log_score(observed, trials, step.eta, step.variance)
    if absorbing is None:
        return of_living
    alive = step.particles.alive
    of_living += jnp.log(jnp.maximum(alive, _LEAST_ALIVE))
    of_absorbed = jnp.log(jnp.maximum(1 - alive, jnp.finfo(alive.dtype).tiny ** 0.5))
    return jnp.where(observed == absorbing, jnp.logaddexp(of_living, of_absorbed), of_living)


def _tries(dynamics: Dynamics, rule: Rule, step: Step, cell: tuple[Array, ...]) -> Particles:
    """Advance each particle by each response that it tries, or else by the observed one, and weigh it."""
    observed, trials, ceiling = cell
    is_seen = trials > 0
    state, weight, alive, belief, due = step.particles
    values = jnp.where(is_seen, observed, step.values)
    tries_all = len(values) > 1
    chances = step.chances
    if rule.weighs:
        likeliest = lax.stop_gradient(step.log_chance[None].max(rule.pooled_axes, keepdims=True))
        likelihood = jnp.exp(step.log_chance - likeliest) + jnp.finfo(weight.dtype).eps ** 2
        chances = jnp.where(is_seen, likelihood * (step.values == observed if tries_all else 1.0), chances)
    if belief is not None and (rule.weighs or tries_all):
        rest = step.eta - belief.mean, jnp.ones(()), step.variance - belief.variance
        belief = belief.after(step.response, values, jnp.where(is_seen | tries_all, alive, 0.0), *rest)
    if dynamics.memory.absorbing is not None:
        alive = jnp.where(is_seen, 1.0, alive) * jnp.minimum(jnp.abs(values - dynamics.memory.absorbing), 1.0)
    weight = weight * chances
    weight, alive, belief = jax.tree.map(lambda part: jnp.broadcast_to(part, weight.shape), (weight, alive, belief))
    state = dynamics.advance(state, jnp.minimum(values, ceiling))
    due = None if due is None else due[None]
    return Particles(state, weight / weight.sum(rule.pooled_axes, keepdims=True), alive, belief, due)


def run_paths(
    dynamics: Dynamics, rule: Rule, history: Responses, read: Callable[[Step], T], shift: Any = None
) -> tuple[T, Any, Particles]:
    """Run one series at each input on each surface, keeping the responses of its `history`.

    Args:
        dynamics: The model.
        rule: How the particles move.
        history: One series for each input. Its length is that of the paths.
        read: Gives what is wanted of a step, which knows only the responses before it.
        shift: Anything to add to each particle's η, with the steps along a first axis.

    Returns:
        What was read and the particles' ancestors, with the steps along a first axis; and the last particles.
    """

    # A gradient would otherwise keep the covariances of every path with every anchor, at every step.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(particles: Particles, entry: tuple[Array, tuple[Array, ...]]) -> tuple[Particles, Any]:
        number, cell = entry
        observed, trials, _ = cell
        step = _expected(dynamics, particles, number, shift)
        values, chances = rule.propose(step)
        step = rule.reported(step._replace(values=values, chances=chances), dynamics.memory.absorbing)
        if rule.weighs:
            step = rule.blurred(step)
            step = step._replace(log_chance=_log_chance(step, observed, trials, dynamics.memory.absorbing))
        following, ancestors = rule.regroup(number, _tries(dynamics, rule, step, cell), trials > 0)
        return following, (read(step), ancestors)

    padding = [(rule.burn_in, 0), (0, 0)]
    observed, trials = (jnp.pad(part[:, 0].T, padding) for part in (history.totals, history.trials))
    ceilings = jnp.maximum(lax.cummax(observed, axis=0), dynamics.emulator.largest)
    entries = jnp.arange(-rule.burn_in, history.steps), (observed, trials, ceilings)
    first = varying_like(rule.first(dynamics), dynamics.points, dynamics.beta, history)
    last, found = lax.scan(advance, first, entries)
    readings, ancestors = jax.tree.map(lambda leaf: leaf[rule.burn_in :], found)
    return readings, ancestors, last
