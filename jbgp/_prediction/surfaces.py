"""Joint random draws of η at new inputs, as functions of the step and the past. Paths are simulated on them."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.arithmetic import smooth_root
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Count, Key, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._effects.omitted import Modes
from jbgp._kernels.process import Leftover
from jbgp._prediction.emulator import Emulator
from jbgp._sampling.posterior import Draws
from jbgp._sampling.target import Target
from jbgp._solvers.pivots import pivoted_cholesky

_JOINT_RANK = 256  # Draws at up to so many inputs have their exact joint distribution.

ByDraw: TypeAlias = Float[Array, "draws rows"]
PastByDraw: TypeAlias = Float[Array, "#draws rows L"]
GroupByDraw: TypeAlias = Int[Array, "#draws rows"]


@pytree
class _Noise:
    """A root of the covariance that a GP's features leave out at the new inputs: a low rank, plus a diagonal."""

    factor: Float[Array, "rank rows"]
    deviation: Float[Array, " rows"]

    @classmethod
    def of(cls, leftover: Leftover, nugget: Scalar = 0.0) -> "_Noise":
        """Factor that covariance. Whatever the rank leaves joins the diagonal, so each input's variance is exact."""
        floor = leftover.process.variance * jnp.finfo(leftover.inputs.dtype).eps ** 0.6
        rank = min(len(leftover.inputs), _JOINT_RANK)
        factor, _, remaining = pivoted_cholesky(leftover.column, leftover.variance, rank, floor)
        remaining += nugget
        return cls(factor, jnp.where(remaining > floor, smooth_root(remaining), 0.0))

    def draw(self, key: Key, number: int) -> Float[Array, "{number} rows"]:
        normals = jax.random.normal(key, (number, sum(self.factor.shape)))
        joint, separate = jnp.split(normals, [len(self.factor)], axis=1)
        return joint @ self.factor + separate * self.deviation


def draw_unknowns(key: Key, source: Target | Draws, number: int) -> Draws:
    """Draw the coordinates of Z_t and the shared unknowns, from the Gaussian approximation or from a posterior.

    Every draw of a posterior is used once before any is used twice.
    """
    if isinstance(source, Draws):
        order = jax.random.permutation(key, len(source.shared))
        chosen = order[jnp.arange(number) % len(order)]
        return Draws(source.field, source.transient[chosen], source.shared[chosen])
    block_key, shared_key = jax.random.split(key)
    blocks = jax.random.normal(block_key, (number, *source.mode.shape))
    shared = jax.random.normal(shared_key, (number, len(source.shared)))
    return Draws(source.field, *jax.vmap(source.coordinates)(blocks, shared))


class PathKeys(NamedTuple):
    """The random keys of one simulation. Those of a step do not depend on how many steps follow it."""

    key: Key
    steps: int

    def at(self, step: Count) -> tuple[Key, Key, Key]:
        """Give a step's keys: for a Z_t that is drawn anew, for what its features leave out, and for the responses."""
        transient, leftover, response = jax.random.split(jax.random.fold_in(self.key, step), 3)
        return transient, leftover, response

    @property
    def first_state(self) -> Key:
        return self.at(self.steps)[2]

    @property
    def intercepts(self) -> Key:
        return jax.random.fold_in(self.key, self.steps + 1)

    @property
    def nodes(self) -> Key:
        return jax.random.fold_in(self.key, self.steps + 2)


class Surfaces:
    """One surface for each draw of the unknowns, without any series' intercept. It lives within one trace.

    `pasts` are those of the memory's groups, if the simulation needs them.
    """

    def __init__(
        self, emulator: Emulator, draws: Draws, points: Points, pasts: Pasts | None, omitted_key: Key, keys: PathKeys
    ) -> None:
        self.emulator = emulator
        self.draws = draws
        self.points = points
        self.pasts = pasts
        self.keys = keys
        self.field = draws.field
        self.v, self.beta = jnp.split(draws.shared, [self.field.rank], axis=1)
        self.leftover = self.field.transient.leftover(points.inputs)
        self.noise = _Noise.of(self.leftover, self.field.nugget)
        self.omitted = self._draw_omitted(omitted_key)

        # Effects that depend on neither the step nor the past are the same all along a path.
        no_past = np.zeros((1, 1, emulator.memory.size))
        self.constant_effects = None if self.field.varying else self._effects(0, no_past)
        if emulator.ensemble is not None:
            self.nodes = emulator.ensemble.allot(len(self.beta), jax.random.uniform(keys.nodes))
            past = no_past[None] if pasts is None else pasts
            known = emulator.known_steps(keys.steps, same_z=True)
            self.beta_shifts, self.latent_shifts = emulator.node_shifts(points.inputs, past, keys.steps, known)

    def _draw_omitted(self, key: Key) -> list[tuple[Modes, Float[Array, "_ draws rows _"]]]:
        """Draw what each effect's features leave out, as the coefficients of its modes at each step."""
        inputs = self.points.inputs
        found = []
        for effect in self.field.effects:
            omitted = effect.omitted(inputs, self.keys.steps)
            shape = (len(inputs), *omitted.scale.shape[1:], len(self.beta))
            copies = _Noise.of(omitted.over_inputs).draw(key, math.prod(shape[1:])).T.reshape(shape)
            found.append((omitted.over_past, omitted.by_mode(copies).transpose(1, 3, 0, 2)))
            key = jax.random.fold_in(key, 1)
        return found

    def _effects(self, step: Count, past: Float[Array, "#draws #rows L"]) -> ByDraw:
        """Give the sum of the effects, with what their features leave out."""
        inputs = self.points.inputs
        time = jnp.asarray(step, inputs.dtype)
        past = jnp.broadcast_to(past, (len(past), len(inputs), past.shape[-1]))
        total = self.field.times_draws(inputs, time, past, self.v)
        for over_past, coefficients in self.omitted:
            modes = over_past(time[None], past.swapaxes(0, 1)[:, None])[:, 0].swapaxes(0, 1)
            total += jnp.sum(modes * coefficients[step % len(coefficients)], axis=-1)
        return total

    def _transient(self, step: Count) -> ByDraw:
        """Give Z_t with any nugget. After the steps that were fitted, its coordinates follow their prior."""
        transient_key, leftover_key, _ = self.keys.at(step)
        fitted = self.draws.transient
        known = fitted.shape[1]
        coordinates = lax.cond(
            step < known,
            lambda: fitted[:, jnp.minimum(step, known - 1)],
            lambda: jax.random.normal(transient_key, fitted[:, 0].shape),
        )
        return coordinates @ self.leftover.features.T + self.noise.draw(leftover_key, len(fitted))

    def _predictor(self, step: Count, past: PastByDraw, beta: Float[Array, "draws m"], latent: ByDraw) -> ByDraw:
        """Add each draw's mean, after its own pasts, to its latent values."""
        emulator = self.emulator
        covariates = self.points.covariates[:, step % self.points.covariates.shape[1]]

        def of_draw(past: Array, beta: Array, latent: Array) -> Array:
            return emulator.terms.design(self.points.inputs, past, covariates, emulator.scaling).predictor(beta, latent)

        return jax.vmap(of_draw)(jnp.broadcast_to(past, (len(beta), *past.shape[1:])), beta, latent)

    def _node_shift(self, step: Count, group: GroupByDraw) -> ByDraw:
        """Give the shift of the latent values at each draw's own node of the ensemble, and in its group."""
        shifts = self.latent_shifts[:, step][..., self.nodes].transpose(2, 0, 1)
        if not self.field.varying:
            return shifts[..., 0]
        return jnp.take_along_axis(shifts, group[..., None], axis=2)[..., 0]

    def eta(self, step: Count, past: PastByDraw, group: GroupByDraw) -> ByDraw:
        """Give η at one step, where each draw may have its own past at each input, which is in that `group`."""
        effects = self._effects(step, past) if self.constant_effects is None else self.constant_effects
        latent = effects + self._transient(step)
        beta: Array = self.beta
        if self.emulator.ensemble is not None:
            beta = self.emulator.widening**0.5 * beta + self.beta_shifts[self.nodes]
            latent = self.emulator.widening**0.5 * latent + self._node_shift(step, group)
        return self.emulator.memory.absorb(self._predictor(step, past, beta, latent), past)

    def mean_before_start(self, past: PastByDraw) -> ByDraw:
        """Give the mean of η at the steps before the first, which are like it but for their own Z_t."""
        return self._predictor(0, past, self.beta, self._effects(0, past))

    @property
    def variance_before_start(self) -> Float[Array, " rows"]:
        """The variance that their own Z_t and nugget give those steps."""
        return self.leftover.process.diagonal(self.points.inputs) + self.field.nugget
