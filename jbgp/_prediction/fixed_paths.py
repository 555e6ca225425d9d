"""Paths of counts whose surfaces and noise never change. They are the nodes of a quadrature rule over whole series.

Every input gets the same ones, and a count passes gradually between whole numbers. So whatever is averaged over them
is deterministic, smooth in the inputs, and the same whichever other inputs are predicted too.

The surfaces come in pairs that share their noise. The difference within a pair is then due to the emulator's error
alone, which is what a curve's band must show.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array, Count
from jbgp._data.covariates import Points
from jbgp._prediction.count_paths import BURN_IN, ByParticle, CountPaths, PathNoise, simulate_counts
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.fixed_unknowns import gaussian_unknowns, paired_normals, sampled_unknowns
from jbgp._prediction.surfaces import ByDraw, Surfaces
from jbgp._record.fitted import Fitted
from jbgp._response.counts import NOISE_SIZE, Uniforms
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws

PAIRS = 32
PARTICLES = 32
"""So many pairs of surfaces, with so many paths on each, leave a mean about 2% of one run's standard deviation out."""


def path_scratch(fitted: Fitted, steps: int, paths: int = 2 * PAIRS * PARTICLES) -> int:
    """Estimate how many numbers so many paths, and the averages over them, hold for each input."""
    approximation = fitted.approximation
    return paths * (4 * steps + approximation.field.rank) + steps * sum(approximation.coupling.shape[1:])


class _FixedSurfaces(Surfaces):
    """Surfaces with these shared unknowns, and this Z_t at every step."""

    def __init__(
        self,
        emulator: Emulator,
        points: Points,
        shared: Float[Array, "draws k"],
        transient: Float[Array, "rows steps draws"],
        same_z: bool,
    ) -> None:
        self.by_step = transient.transpose(1, 2, 0)
        steps = len(self.by_step)
        omitted = []
        for place, effect in enumerate(emulator.field.effects if len(shared) > 1 else ()):
            own = effect.omitted(points.inputs, steps)
            shape = own.scale.shape[1:]
            normals = paired_normals(2 + place, int(np.prod(shape)), PAIRS).reshape(*shape, -1)
            copies = smooth_root(own.over_inputs.variance)[:, None, None, None] * normals
            omitted.append((own, own.by_mode(copies).transpose(1, 3, 0, 2)))
        super().__init__(emulator, points, shared, omitted, None, steps, emulator.known_steps(steps, same_z), 0.5)

    def _transient(self, step: Count) -> ByDraw:
        return self.by_step[step]


class _FixedNoise(PathNoise):
    """At each step, the particles of all the pairs take evenly spaced quantiles, in an order of that step's own."""

    smooth = True

    def __init__(self, particles: int, draws: int, steps: int, deviation: Float[Array, "rows steps"] | None) -> None:
        self.particles = particles
        self.draws = draws
        self.deviation = deviation  # of any part of η that each particle draws anew

        # The last rows serve the intercepts and the burn-in, whose steps are negative.
        count = particles * max(draws // 2, 1)
        ordered = np.tile(np.arange(count, dtype=np.int16), (NOISE_SIZE + 1, 1))
        seeds = [*range(BURN_IN + 1, BURN_IN + 1 + steps), *range(BURN_IN + 1)]
        self.orders = jnp.asarray(np.stack([np.random.default_rng(seed).permuted(ordered, axis=1) for seed in seeds]))

    def _uniforms(self, step: Count) -> Float[Array, "particles draws 1 3"]:
        """Give a step's numbers: those of the count, and then one for η."""
        uniforms = (self.orders[step].T.astype(float) + 0.5) / self.orders.shape[2]
        by_pair = uniforms.reshape(self.particles, -1, 1, NOISE_SIZE + 1)
        return jnp.tile(by_pair, (1, min(self.draws, 2), 1, 1))

    def of_counts(self, step: Count) -> Uniforms:
        return self._uniforms(step)[..., :NOISE_SIZE]

    def of_intercepts(self) -> ByParticle:
        return ndtri(self._uniforms(-BURN_IN - 1)[..., 0])

    def of_eta(self, step: Count) -> ByParticle | float:
        if self.deviation is None:
            return 0.0
        return self.deviation[:, jnp.maximum(step, 0)] * ndtri(self._uniforms(step)[..., NOISE_SIZE])


def fixed_paths(
    emulator: Emulator, draws: Draws | None, points: Points, history: Responses, learn: bool, same_z: bool = True
) -> CountPaths:
    """Simulate on surfaces that stand for the emulator's error. A gap is filled given the counts before it alone.

    Without `same_z`, Z_t and the nugget are no part of a surface, but noise that each path draws anew.
    """
    steps = history.steps
    known = emulator.known_steps(steps, same_z)
    if draws is None:
        unknowns = gaussian_unknowns(emulator, points, steps, known, PAIRS)
    else:
        unknowns = sampled_unknowns(emulator, draws, points, steps, known, PAIRS)
    transient = unknowns.drawn_transient() if same_z else unknowns.transient
    noise = _FixedNoise(PARTICLES, 2 * PAIRS, steps, None if same_z else emulator.widening**0.5 * unknowns.deviation)
    surfaces = _FixedSurfaces(emulator, points, unknowns.shared, transient, same_z)
    return simulate_counts(surfaces, history, noise, gaps=False, learn=learn)


def typical_paths(emulator: Emulator, points: Points, steps: int, particles: int) -> CountPaths:
    """Simulate so many new series on the emulator's mean surface. That is much quicker, and suits comparing inputs."""
    emulator = emulator.at_centre()
    known = emulator.known_steps(steps, same_z=True)
    unknowns = gaussian_unknowns(emulator, points, steps, known, pairs=0)
    noise = _FixedNoise(particles, 1, steps, unknowns.deviation)
    surfaces = _FixedSurfaces(emulator, points, unknowns.shared, unknowns.transient, same_z=True)
    return simulate_counts(surfaces, Responses.unobserved(len(points.inputs), steps), noise, gaps=False, learn=False)
