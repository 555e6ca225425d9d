"""Deterministic averages over the pasts that a series may have had, and what can be read from each of their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array
from jbgp._data.covariates import Points
from jbgp._memory.memory import CERTAIN, Memory
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.branching import Branching
from jbgp._prediction.engine.dynamics import MOST_REFERENCES, Dynamics
from jbgp._prediction.engine.loop import Step, Turn, run_paths
from jbgp._prediction.engine.smooth import Smooth
from jbgp._prediction.engine.surfaces import fixed_surfaces
from jbgp._prediction.prediction import Mixture
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws

T = TypeVar("T")

_PATHS_PER_REFERENCE = 16
_LEAST_REFERENCES = 4


class Plan(NamedTuple):
    """How to average. The effort is that of so many `paths`. A series is `blind` if none of it was observed.

    A `rough` average ignores what the surface's features leave out, which takes most of the time and moves it little.
    One that looks `ahead` is as in `run_paths`.
    """

    paths: int
    blind: bool = True
    same_z: bool = True
    rough: bool = False
    ahead: bool = False

    def rule(self, memory: Memory, steps: int) -> Branching | Smooth:
        """Give the rule that suits this memory's response. Beside other outputs, the pasts are too many to branch."""
        kind = Branching if memory.response.domain.outcomes and not memory.context else Smooth
        return kind(memory, steps, self.paths, weighs=not self.blind)

    def scratch(self, fitted: Fitted, steps: int) -> int:
        """Estimate how many numbers the paths, and what is read of them, hold for each input."""
        approximation = fitted.approximation
        rule = self.rule(fitted.training.memory, steps)
        at_step = (
            rule.pasts * sum(own.approximation.field.rank for own in (fitted, *fitted.companions))
            + 32 * rule.particles * rule.pairs
        )
        return at_step + steps * (4 * max(rule.pasts, 2 * rule.pairs) + sum(approximation.coupling.shape[1:]))

    def run(
        self,
        emulator: Emulator,
        draws: Draws | None,
        points: Points,
        history: Responses,
        read: Callable[[Step], T],
        shift: Float[Array, "#rows #steps #pasts"] | None = None,
    ) -> T:
        """Give what `read` finds at each step, whose arrays have the rows first. The steps become their second axis.

        Any `shift` is added to η after each of the particles' pasts.
        """
        references = min(max(self.paths // _PATHS_PER_REFERENCE, _LEAST_REFERENCES), MOST_REFERENCES)
        turns = []
        for own, series in zip(emulator.every_output, emulator.memory.every_output(history), strict=True):
            rule = self.rule(own.memory, history.steps)
            surfaces = fixed_surfaces(own, draws, points.inputs, history.steps, rule.pairs, self.same_z)
            if self.rough:
                surfaces = surfaces._replace(omitted=[])
            turns.append(Turn(Dynamics(own, points, surfaces, references), rule, series, read=None))
        if shift is not None:
            shift = jnp.broadcast_to(shift, (len(points.inputs), history.steps, rule.pasts)).transpose(1, 2, 0)
            shift = shift.reshape(history.steps, rule.particles, -1, len(points.inputs))
        place = emulator.memory.place
        turns[place] = turns[place]._replace(read=read, shift=shift)
        found, _, _ = run_paths(turns, ahead=self.ahead and not self.blind)
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found[place])


def _by_row(values: Float[Array, "particles draws rows *rest"]) -> Float[Array, "rows paths *rest"]:
    """Lay the particles of all the surfaces along one axis."""
    particles, draws, rows, *rest = values.shape
    return jnp.moveaxis(values, 2, 0).reshape(rows, particles * draws, *rest)


def expected(step: Step, of_value: Callable[[Array], Array] = jnp.asarray) -> Float[Array, "rows draws"]:
    """Give the mean of the response on each surface, or that of a function of it."""
    return jnp.sum(step.particles.weight * step.chances * step.shown(of_value), axis=(0, 1)).T


def log_evidence(step: Step) -> Float[Array, " rows"]:
    """Give the log probability of the observed response."""
    weight = step.particles.weight
    logs = step.log_chance + jnp.log(weight + jnp.finfo(weight.dtype).eps ** 2)
    return jax.nn.logsumexp(logs, axis=(0, 1)) - jnp.log(weight.shape[1])


def states(step: Step) -> tuple[Float[Array, "rows pasts S"], Float[Array, "rows pasts"]]:
    """Give the particles' states, and the probability of each. An absorbed share counts in the last response."""
    state, weight, alive, *_ = step.particles
    if state.shape[1] == 1:
        return _by_row(state), _by_row(weight.mean(axis=1, keepdims=True))
    if step.absorbing is not None:
        state = state.at[..., 0].set(alive * state[..., 0] + (1 - alive) * step.absorbing)
    return _by_row(state), _by_row(weight) / weight.shape[1]


def mixture(step: Step) -> Any:
    """Give the normals for η, with one more for all that is absorbed. Particles that share a state are merged."""
    state, weight, alive, *_ = step.particles
    weight = weight * alive / weight.shape[1]
    mean = step.eta
    variance = jnp.broadcast_to(0.0 if step.variance is None else step.variance, mean.shape)
    if state.shape[1] == 1:
        shares = weight + jnp.finfo(weight.dtype).eps ** 2
        shares /= shares.sum(axis=1, keepdims=True)
        mean = jnp.sum(shares * step.eta, axis=1, keepdims=True)
        variance = jnp.sum(shares * (variance + (step.eta - mean) ** 2), axis=1, keepdims=True)
        weight = weight.sum(axis=1, keepdims=True)
    weight, mean, variance, response = jax.tree.map(_by_row, (weight, mean, variance, step.response))
    last = [(0, 0), (0, 1)]
    parts = (
        jnp.concatenate([weight, jnp.maximum(1 - weight.sum(axis=1, keepdims=True), 0.0)], axis=1),
        jnp.pad(mean, last, constant_values=CERTAIN if step.absorbing else -CERTAIN),
        jnp.pad(variance, last),
        jax.tree.map(lambda spread: jnp.pad(spread, last, mode="edge"), response),
    )
    return Mixture(*jax.tree.map(lambda part: part[..., None], parts))
