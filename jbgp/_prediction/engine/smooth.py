"""The rule for averages over responses that cannot be listed. Its paths are the nodes of a quadrature rule.

Their noise never changes, and a response passes gradually between whole numbers. So an average is deterministic, and
smooth in the inputs. The two surfaces of a pair share their noise, so they differ by the emulator's error alone, which
is what a curve's band must show.

Resampling is not smooth. So after an observed response the particles are instead moved and drawn together, until they
have the mean and the variance that their weights gave them, as in an ensemble filter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr

from jbgp._base.arithmetic import even_normals
from jbgp._base.types import Array, Count
from jbgp._memory.memory import Memory
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Particles, Step
from jbgp._prediction.engine.sampling import BURN_IN, Sampling
from jbgp._prediction.intercepts import Belief

_MOST_PAIRS = 32
_BLOCK = 64  # steps
_PURPOSES = 4  # of the noise of one output


def _orders(purpose: int, steps: int, count: int) -> Int[np.ndarray, "{steps} {count}"]:
    """Give an order of so many paths for each step. Those of one block of steps are all but uncorrelated.

    They are the ranks of orthogonal columns (Iman and Conover, 1982). More steps extend fewer.
    """
    size = min(count - 1, _BLOCK)
    blocks = []
    for block in range(-(-steps // size)):
        normals = np.random.default_rng([purpose, block]).standard_normal((count, size))
        columns, _ = np.linalg.qr(normals - normals.mean(axis=0))
        blocks.append(columns.argsort(axis=0).argsort(axis=0).T)
    return np.concatenate(blocks)[:steps].astype(np.int16)


def _matched(values: Float[Array, "particles draws rows *rest"], weight: Float[Array, "particles draws rows"]) -> Array:
    """Move equally weighted values so that they have the mean and the variance that these weights give them."""
    weight = weight.reshape(weight.shape + (1,) * (values.ndim - 3))
    centre = values.mean(axis=(0, 1))
    errors = values - centre
    shift = jnp.sum(weight * errors, axis=(0, 1))
    precision = jnp.finfo(values.dtype)
    floor = precision.eps * centre**2 + precision.tiny**0.25
    ratio = (jnp.sum(weight * (errors - shift) ** 2, axis=(0, 1)) + floor) / (jnp.mean(errors**2, axis=(0, 1)) + floor)
    return centre + shift + jnp.sqrt(ratio) * errors


class Smooth(Sampling):
    """At each step, the paths of all the pairs take evenly spaced quantiles, in an order of that step's own."""

    smooth = True
    pooled_axes = (0, 1, 2)  # Each surface has too few particles for a filter of its own.

    def __init__(self, memory: Memory, steps: int, paths: int, weighs: bool) -> None:
        self.pairs = min(paths // 2, _MOST_PAIRS)
        super().__init__(memory, paths // (2 * self.pairs), weighs)
        self.pasts = paths
        self.scores = even_normals(paths // 2)
        self.steps = BURN_IN + steps

    def _quantiles(self, table: np.ndarray, purpose: int, number: Count) -> Float[Array, "particles draws 1"]:
        """Give each path its entry of a table that has one for each quantile."""
        order = jnp.asarray(_orders(purpose + _PURPOSES * self.memory.place, self.steps, len(table)))[number]
        return jnp.tile(jnp.asarray(table)[order].reshape(self.particles, self.pairs, 1), (1, 2, 1))

    def noise(self, number: Count) -> tuple[Array, Array]:
        uniforms = [self._quantiles(ndtr(self.scores), 2 + place, number) for place in range(self.noise_size)]
        return self._quantiles(self.scores, 1, number), jnp.stack(uniforms, axis=-1)

    def first(self, dynamics: Dynamics) -> Particles:
        """Each path has an intercept of its own, which is then moved as its state is."""
        particles = super().first(dynamics)
        if particles.belief is None:
            return particles
        zeros, variance = particles.belief
        return particles._replace(belief=Belief(jnp.sqrt(variance) * self._quantiles(self.scores, 0, 0), zeros))

    def prepared(self, particles: Particles) -> Particles:
        """Matching, in this output's turn or another's, may have moved a state out of its range."""
        return particles._replace(state=self.memory.within_limits(particles.state))

    def blurred(self, step: Step) -> Step:
        """After a long gap the particles lie further apart than one step's noise reaches, so each is widened.

        They are drawn together by as much, which keeps their variance (Liu and West, 2001).
        """
        share = self.pasts**-0.5
        weight = step.particles.alive + jnp.finfo(step.eta.dtype).eps
        weight /= weight.sum(axis=(0, 1))
        centre = jnp.sum(weight * step.eta, axis=(0, 1))
        variance = share * jnp.sum(weight * (step.eta - centre) ** 2, axis=(0, 1))
        return step._replace(
            eta=centre + (1 - share) ** 0.5 * (step.eta - centre),
            variance=variance if step.variance is None else variance + step.variance,
        )

    def regroup(self, number: Count, tries: Particles, is_seen: Bool[Array, " rows"]) -> tuple[Particles, Any]:
        """Where nothing was seen the weights are equal, and matching changes nothing."""
        state, weight, alive, belief, _, waiting = jax.tree.map(lambda part: part[0], tries)
        if self.weighs:
            state = _matched(state, weight)
            waiting = tuple(own._replace(state=_matched(own.state, weight)) for own in waiting)
            belief = None if belief is None else Belief(_matched(belief.mean, weight), 0 * belief.variance)
        return Particles(state, jnp.full_like(weight, 1 / self.particles), alive, belief, waiting=waiting), None
