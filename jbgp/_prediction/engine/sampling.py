"""What the rules share whose particles each try one response, which some noise decides."""

import abc

import jax.numpy as jnp

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array, Count
from jbgp._memory.memory import Memory
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Particles, Rule, Step, first_particles

BURN_IN = 30
"""A series with an unknown start has been under way for so many steps, each like its first."""


class Sampling(Rule):
    """So many `particles` on each surface."""

    smooth: bool  # whether the responses pass gradually between whole numbers

    def __init__(self, memory: Memory, particles: int, weighs: bool) -> None:
        self.memory = memory
        self.particles = particles
        self.weighs = weighs
        self.burn_in = BURN_IN if memory.stationary else 0
        self.noise_size = memory.response.noise_size

    @abc.abstractmethod
    def noise(self, number: Count) -> tuple[Array, Array]:
        """Give each particle a standard normal for its η, and the uniform numbers that decide its response."""

    def first(self, dynamics: Dynamics) -> Particles:
        return first_particles(dynamics, self.particles, dynamics.shape[0])

    def propose(self, step: Step) -> tuple[Array, Array]:
        normal, uniforms = self.noise(step.number + BURN_IN)
        eta = step.eta if step.variance is None else step.eta + smooth_root(step.variance) * normal
        return step.response.from_noise(eta, uniforms, self.smooth)[None], jnp.ones((1, 1, 1, 1))
