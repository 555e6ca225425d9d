"""Joint random draws of η at new inputs, as functions of the step and the past. Paths are simulated on them."""

import abc
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.arithmetic import smooth_root
from jbgp._base.pytree import pytree
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Count, Inputs, Key, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._effects.omitted import Omitted
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Node
from jbgp._kernels.process import Leftover
from jbgp._prediction.emulator import Emulator
from jbgp._sampling.posterior import Draws
from jbgp._sampling.target import Target
from jbgp._solvers.pivots import pivoted_cholesky

_JOINT_RANK = 256  # Draws at up to so many inputs have their exact joint distribution.
_REFERENCES = 32  # At so many paths of each input, what a surface leaves out has its exact variance.

ByDraw: TypeAlias = Float[Array, "draws rows"]
PastByDraw: TypeAlias = Float[Array, "#draws rows L"]
GroupByDraw: TypeAlias = Int[Array, "#draws rows"]


@pytree
class _Noise:
    """A root of the covariance that a GP's features leave out at the new inputs: a low rank, plus any diagonal."""

    factor: Float[Array, "rank rows"]
    deviation: Float[Array, " rows"] | None

    @classmethod
    def of(cls, leftover: Leftover, nugget: Scalar | None = None) -> "_Noise":
        """Factor that covariance. Whatever the rank leaves joins the diagonal, so each input's variance is exact."""
        floor = leftover.process.variance * jnp.finfo(leftover.inputs.dtype).eps ** 0.6
        rank = min(len(leftover.inputs), _JOINT_RANK)
        factor, _, remaining = pivoted_cholesky(leftover.column, leftover.variance, rank, floor)
        if nugget is not None:
            remaining += nugget
        elif rank == len(leftover.inputs):
            return cls(factor, None)
        return cls(factor, jnp.where(remaining > floor, smooth_root(remaining), 0.0))

    def draw(self, key: Key, number: int) -> Float[Array, "{number} rows"]:
        """Draw so many times at all the inputs."""
        if self.deviation is None:
            return jax.random.normal(key, (number, len(self.factor))) @ self.factor
        normals = jax.random.normal(key, (number, sum(self.factor.shape)))
        joint, separate = jnp.split(normals, [len(self.factor)], axis=1)
        return joint @ self.factor + separate * self.deviation


def draw_unknowns(key: Key, source: Approximation | Target | Draws, number: int) -> Draws:
    """Draw the coordinates of Z_t and the shared unknowns, unless the `source` is so many draws already.

    An `Approximation` serves a model without Z_t, which has no blocks to whiten.
    """
    if isinstance(source, Draws):
        return source
    block_key, shared_key = jax.random.split(key)
    shared = jax.random.normal(shared_key, (number, len(source.shared)))
    if isinstance(source, Approximation):
        return Draws(source.field, jnp.zeros((number, *source.weights.shape)), source.shared + shared @ source.root.T)
    blocks = jax.random.normal(block_key, (number, *source.mode.shape))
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


OmittedDraws: TypeAlias = list[tuple[Omitted, Float[Array, "_ draws rows _"]]]
"""What each effect's features leave out, with the coefficients of its modes at each step."""


def reference_pasts(past: Float[Array, "*paths rows L"]) -> Float[Array, "few rows L"]:
    """Pick the pasts of a few paths at each input, to stand for those of all."""
    by_path = past.reshape(math.prod(past.shape[:-2]), *past.shape[-2:])
    return by_path[even_subset(len(by_path), _REFERENCES)]


class Surfaces(abc.ABC):
    """One surface for each draw of the unknowns, without any series' intercept. It lives within one trace.

    `pasts` are those of the memory's groups, if the simulation needs them. The first `known` of its `steps` have the
    training runs' Z_t. `first_node` says where to begin allotting the nodes of any ensemble.
    """

    def __init__(
        self,
        emulator: Emulator,
        points: Points,
        shared: Float[Array, "draws k"],
        omitted: OmittedDraws,
        pasts: Pasts | None,
        steps: int,
        known: int,
        first_node: Scalar,
    ) -> None:
        self.emulator = emulator
        self.points = points
        self.pasts = pasts
        self.omitted = omitted
        self.field = emulator.field
        self.v, self.beta = jnp.split(shared, [self.field.rank], axis=1)

        # Effects that depend on neither the step nor the past are the same all along a path.
        self.no_past = np.zeros((1, 1, emulator.memory.size))
        self.constant_effects = None if self.field.varying else self._effects(0, self.no_past)
        if emulator.ensemble is not None:
            self.nodes = emulator.ensemble.allot(len(self.beta), first_node)
            past = self.no_past[None] if pasts is None else pasts
            self.beta_shifts, self.latent_shifts = emulator.node_shifts(points.inputs, past, steps, known)

    @abc.abstractmethod
    def _transient(self, step: Count) -> ByDraw:
        """Give Z_t with any nugget."""

    def _effects(
        self, step: Count, past: Float[Array, "#draws #rows L"], references: Float[Array, "few rows L"] | None = None
    ) -> ByDraw:
        """Give the sum of the effects, with what their features leave out."""
        inputs = self.points.inputs
        time = jnp.asarray(step, inputs.dtype)
        past = jnp.broadcast_to(past, (len(past), len(inputs), past.shape[-1]))
        total = self.field.times_draws(inputs, time, past, self.v)
        for omitted, coefficients in self.omitted:
            modes = omitted.along_paths(time, past, reference_pasts(past) if references is None else references)
            total += jnp.sum(modes * coefficients[step % len(coefficients)], axis=-1)
        return total

    def _predictor(self, step: Count, past: PastByDraw, beta: Float[Array, "draws m"], latent: ByDraw) -> ByDraw:
        """Add each draw's mean, after its own pasts, to its latent values."""
        emulator = self.emulator
        covariates = self.points.covariates[:, step % self.points.covariates.shape[1]]

        def of_draw(past: Array, beta: Array, latent: Array) -> Array:
            return emulator.terms.design(self.points.inputs, past, covariates, emulator.scaling).predictor(beta, latent)

        return jax.vmap(of_draw)(jnp.broadcast_to(past, (len(beta), *past.shape[1:])), beta, latent)

    def _shift_of_effects(self, step: Count, past: Float[Array, "#draws #rows L"]) -> ByDraw:
        """Give the part of `_node_shift` that is the effects', from the mean of every node after these pasts."""
        emulator = self.emulator
        assert emulator.ensemble is not None
        inputs = self.points.inputs
        past = jnp.broadcast_to(past, (len(past), len(inputs), past.shape[-1]))

        def mean_of(fit: Node | Approximation) -> ByDraw:
            v = jnp.broadcast_to(fit.shared[: self.field.rank], self.v.shape)
            return fit.field.times_draws(inputs, jnp.asarray(step, inputs.dtype), past, v)

        of_own_node = lax.map(mean_of, emulator.ensemble.nodes)[self.nodes, np.arange(len(self.v))]
        return of_own_node - emulator.widening**0.5 * mean_of(emulator.approximation)

    def _node_shift(self, step: Count, past: PastByDraw, group: GroupByDraw | None) -> ByDraw:
        """Give the shift of the latent values at each draw's own node of the ensemble.

        A path that is in a `group` takes that group's shift. Any other changes the one that was found with no past.
        """
        shifts = self.latent_shifts[:, step][..., self.nodes].transpose(2, 0, 1)
        if not self.field.varying:
            return shifts[..., 0]
        if group is None:
            return shifts[..., 0] + self._shift_of_effects(step, past) - self._shift_of_effects(step, self.no_past)
        return jnp.take_along_axis(shifts, group[..., None], axis=2)[..., 0]

    def eta(
        self,
        step: Count,
        past: PastByDraw,
        group: GroupByDraw | None,
        references: Float[Array, "few rows L"] | None = None,
    ) -> ByDraw:
        """Give η at one step, where each draw may have its own past at each input, and may be in a `group`.

        A caller that has more paths than these passes the `reference_pasts` of them all.
        """
        effects = self._effects(step, past, references) if self.constant_effects is None else self.constant_effects
        latent = effects + self._transient(step)
        beta: Array = self.beta
        if self.emulator.ensemble is not None:
            beta = self.emulator.widening**0.5 * beta + self.beta_shifts[self.nodes]
            latent = self.emulator.widening**0.5 * latent + self._node_shift(step, past, group)
        return self.emulator.memory.absorb(self._predictor(step, past, beta, latent), past)


def _draw_omitted(key: Key, draws: Draws, inputs: Inputs, steps: int) -> OmittedDraws:
    """Draw what each effect's features leave out."""
    found = []
    for effect in draws.field.effects:
        omitted = effect.omitted(inputs, steps)
        shape = (len(inputs), *omitted.scale.shape[1:], len(draws.shared))
        copies = _Noise.of(omitted.over_inputs).draw(key, math.prod(shape[1:])).T.reshape(shape)
        found.append((omitted, omitted.by_mode(copies).transpose(1, 3, 0, 2)))
        key = jax.random.fold_in(key, 1)
    return found


class RandomSurfaces(Surfaces):
    """Surfaces that are drawn jointly at all the inputs, with the keys of one simulation."""

    def __init__(
        self, emulator: Emulator, draws: Draws, points: Points, pasts: Pasts | None, omitted_key: Key, keys: PathKeys
    ) -> None:
        self.draws = draws
        self.keys = keys
        self.leftover = draws.field.transient.leftover(points.inputs)
        self.noise = _Noise.of(self.leftover, draws.field.nugget)
        omitted = _draw_omitted(omitted_key, draws, points.inputs, keys.steps)
        known = emulator.known_steps(keys.steps, same_z=True)
        first_node = 0.0 if emulator.ensemble is None else jax.random.uniform(keys.nodes)
        super().__init__(emulator, points, draws.shared, omitted, pasts, keys.steps, known, first_node)

    def _transient(self, step: Count) -> ByDraw:
        """After the steps that were fitted, its coordinates follow their prior."""
        if self.draws.field.each_step == "nothing":
            return jnp.zeros((len(self.beta), len(self.points.inputs)))
        transient_key, leftover_key, _ = self.keys.at(step)
        fitted = self.draws.transient
        known = fitted.shape[1]
        coordinates = lax.cond(
            step < known,
            lambda: fitted[:, jnp.minimum(step, known - 1)],
            lambda: jax.random.normal(transient_key, fitted[:, 0].shape),
        )
        return coordinates @ self.leftover.features.T + self.noise.draw(leftover_key, len(fitted))

    def mean_before_start(self, past: PastByDraw) -> ByDraw:
        """Give the mean of η at the steps before the first, which are like it but for their own Z_t."""
        return self._predictor(0, past, self.beta, self._effects(0, past))

    @property
    def variance_before_start(self) -> Float[Array, " rows"]:
        """The variance that their own Z_t and nugget give those steps."""
        return self.leftover.process.diagonal(self.points.inputs) + self.field.nugget
