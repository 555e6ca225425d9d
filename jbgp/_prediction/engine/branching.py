"""The rule for averages over a response with two outcomes. Each particle tries both, so there is no noise at all.

The tries are then merged in *groups*. The series of a group have the same lags. If they remember their whole past, they
are also of one *cohort*, which last switched at about the same step. That is exact for a recent switch, and coarser in
proportion for an older one. Which groups merge depends on the step alone, so an average is as smooth in the inputs as
the surface is.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jbgp._base.types import Array, Count
from jbgp._memory.memory import Memory
from jbgp._memory.states import require_few, state_index
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Particles, Rule, Step, first_particles
from jbgp._prediction.intercepts import Belief

_COHORTS_PER_DOUBLING = 3
_PATHS_PER_PAIR = 8  # A pair of surfaces costs about as much as so many paths.
_LEAST_PAIRS = 8  # They keep some series in each group that the emulator's error could lead to.
_EMPTY = 1e-9  # A group with less probability than this counts as empty.


def _periods(count: int) -> Int[np.ndarray, " {count}"]:
    """Give the number of steps after which each cohort, from the youngest on, is handed to the next."""
    return 2 ** (np.arange(count) // _COHORTS_PER_DOUBLING)


def _cohort_count(steps: int) -> int:
    """Count the cohorts that so many steps can reach, with one for the series that have never switched."""
    oldest = np.cumsum(_periods(_COHORTS_PER_DOUBLING * steps.bit_length() + 1))
    return int(np.searchsorted(oldest, steps)) + 2


class Branching(Rule):
    """One particle for each group, whose state is the mean of the group's series on all the surfaces."""

    def __init__(self, memory: Memory, steps: int, paths: int, weighs: bool) -> None:
        self.memory = memory
        self.weighs = weighs
        self.cohorts = _cohort_count(steps) if memory.summaries else 1
        self.particles = require_few(self.cohorts * 2**memory.order)
        self.pasts = self.particles
        self.pairs = max(paths // _PATHS_PER_PAIR, _LEAST_PAIRS)

    def successors(self, number: Count) -> Int[Array, "2 groups"]:
        """Give the group that follows each outcome in each group. Cohort 0 has never switched; a switch leads to 1."""
        patterns = self.particles // self.cohorts
        cohort, pattern = np.divmod(np.arange(self.particles), patterns)
        outcomes = np.arange(2)[:, None]
        last = self.cohorts - 1
        is_handed_on = (cohort > 0) & (cohort < last) & ((number + 1) % _periods(self.cohorts)[cohort - 1] == 0)
        next_cohort = jnp.where(outcomes != pattern % 2, min(last, 1), cohort + is_handed_on)
        return next_cohort * patterns + (2 * pattern + outcomes) % patterns

    def first(self, dynamics: Dynamics) -> Particles:
        particles = first_particles(dynamics, self.particles, 1)
        group = int(state_index(self.memory.start[: self.memory.order]))
        return particles._replace(weight=jnp.zeros_like(particles.weight).at[group].set(1.0))

    def propose(self, step: Step) -> tuple[Array, Array]:
        values = jnp.arange(2.0)[:, None, None, None]
        return values, step.response.chance(values, step.eta, step.variance)

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        leads_to = jax.nn.one_hot(self.successors(number), self.particles, dtype=tries.weight.dtype)

        def merged(values: Array) -> Array:
            return jnp.tensordot(leads_to, values, ((0, 1), (0, 1)))

        def mean(values: Array, weight: Array) -> Array:
            """An empty group gets the mean of all the series."""
            totals = merged(weight * values)
            return (totals + _EMPTY * totals.sum(axis=0)) / (merged(weight) + _EMPTY)

        belief = tries.belief
        if belief is not None:
            centre = mean(belief.mean, tries.weight)
            squares = mean(belief.variance + belief.mean**2, tries.weight)
            belief = Belief(centre, jnp.maximum(squares - centre**2, 0.0))
        state = mean(tries.state, tries.weight.mean(axis=2, keepdims=True)[..., None])
        return Particles(state, merged(tries.weight), tries.alive[0], belief), None
