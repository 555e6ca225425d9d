"""A fitted emulator at some inputs, as a state-space model on each of some surfaces."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, Count
from jbgp._data.covariates import Points
from jbgp._iteration.ensemble import Node
from jbgp._memory.states import every_past, state_index
from jbgp._prediction.emulator import Emulator, transient_mean
from jbgp._prediction.engine.surfaces import Surfaces
from jbgp._solvers.factored import each_draw_times

ByDraw: TypeAlias = Float[Array, "#draws rows"]
ByParticle: TypeAlias = Float[Array, "particles draws rows"]
ParticleStates: TypeAlias = Float[Array, " particles #draws rows S"]
Past: TypeAlias = Float[Array, "#draws rows L"]

MOST_REFERENCES = 32
"""At so many paths of each input, what a surface's features leave out has its exact variance."""


class Dynamics:
    """It says what follows a state. It leaves out any series' intercept, and lives within one trace.

    A draw at a node of an ensemble is that node's mean, plus √widening times the draw's error at the centre.
    """

    def __init__(self, emulator: Emulator, points: Points, surfaces: Surfaces, references: int) -> None:
        self.emulator = emulator
        self.memory = emulator.memory
        self.points = points
        self.references = references
        self.omitted = surfaces.omitted
        self.scale = emulator.widening**0.5
        self.fresh = None if surfaces.fresh is None else emulator.widening * surfaces.fresh
        self.transient = surfaces.transient
        rank = surfaces.shared.shape[1] - len(emulator.terms.pairs)  # A sampler's draws lack any padding.
        self.v: Array = jnp.pad(surfaces.shared[:, :rank], [(0, 0), (0, emulator.field.rank - rank)])
        self.beta = surfaces.shared[:, rank:]
        if emulator.ensemble is not None:
            self._move_to_nodes(surfaces)
        # Effects that depend on neither the step nor the past are the same all along a path.
        no_past = np.zeros((1, len(points.inputs), self.memory.size))
        self.constant_effects = None if emulator.field.varying else self._effects(0, no_past, no_past)

    def _move_to_nodes(self, surfaces: Surfaces) -> None:
        """Give each draw a node. Each node has features of its own, so of the effects only the error is kept here."""
        ensemble = self.emulator.ensemble
        assert ensemble is not None
        centre = self.emulator.approximation
        self.nodes = ensemble.allot(len(self.v), surfaces.first_node)
        self.v = self.scale * (self.v - centre.shared[: centre.field.rank])
        self.beta = self.scale * (self.beta - centre.beta) + ensemble.nodes.shared[self.nodes, centre.field.rank :]
        if self.transient is not None:
            where = self.points.inputs, len(self.transient), surfaces.known
            error = self.transient - transient_mean(centre, *where).T[:, None]
            at_nodes = lax.map(lambda node: transient_mean(node, *where), ensemble.nodes)
            self.transient = self.scale * error + at_nodes[self.nodes].transpose(2, 0, 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of surfaces and of inputs."""
        return len(self.beta), len(self.points.inputs)

    def _effects_at_nodes(self, time: Float[Array, ""], past: Past) -> ByDraw:
        """Give the mean of the effects at each draw's own node. Listed states are fewer than the draws' pasts."""
        assert self.emulator.ensemble is not None
        is_listed = self.memory.state_count <= len(past)
        pasts = every_past(self.memory.order) if is_listed else past.swapaxes(0, 1)[:, None]

        def mean_at(node: Node) -> Float[Array, " rows #pasts"]:
            v = node.shared[: node.field.rank, None]
            return node.field.times_by_row(self.points.inputs, time[None], pasts, v)[:, 0, :, 0]

        means = lax.map(mean_at, self.emulator.ensemble.nodes)
        place = state_index(past) if is_listed else np.arange(len(past))[:, None]
        return means[self.nodes[:, None], np.arange(len(self.points.inputs)), place]

    def _effects(self, step: Count, past: Past, references: Float[Array, "few rows L"]) -> ByDraw:
        """Give the sum of the effects, with what their features leave out."""
        inputs = self.points.inputs
        time = jnp.asarray(step, inputs.dtype)
        total = self.emulator.field.times_draws(inputs, time, past, self.v)
        for omitted, coefficients in self.omitted:
            modes = omitted.along_paths(time, past, references)
            total += self.scale * jnp.sum(modes * coefficients[step % len(coefficients)], axis=-1)
        return total if self.emulator.ensemble is None else total + self._effects_at_nodes(time, past)

    def _covariates(self, step: Count) -> Float[Array, "rows K"]:
        return self.points.covariates[:, step % self.points.covariates.shape[1]]

    def lasting(self, step: Count, past: Float[Array, " particles #draws rows L"]) -> ByParticle:
        """Give η after these pasts, without Z_t and the nugget."""
        emulator = self.emulator
        inputs = self.points.inputs
        covariates = self._covariates(step)
        by_path = past.reshape(math.prod(past.shape[:2]), *past.shape[2:])
        references = by_path[even_subset(len(by_path), self.references)]
        if self.references == 1:  # A filter's particles lie so close together that their mean will do.
            references = by_path.mean(axis=0, keepdims=True)

        def after(own: Past) -> ByDraw:
            design = emulator.terms.design(inputs[:, None], own.swapaxes(0, 1), covariates[:, None], emulator.scaling)
            eta = each_draw_times(design.matrix, self.beta) + (0.0 if design.offset is None else design.offset.T)
            return eta + (
                self._effects(step, own, references) if self.constant_effects is None else self.constant_effects
            )

        return jax.vmap(after)(past)

    def step(self, state: ParticleStates, step: Count) -> tuple[ByParticle, Any]:
        """Give the η of a series that is in this state and has not been absorbed, and its response with any spread."""
        inputs = self.points.inputs
        past = self.emulator.terms.with_drivers(self.memory.features(state), self._covariates(step))
        eta = self.lasting(step, past) + (0.0 if self.transient is None else self.transient[step])
        return eta, self.emulator.response_at(inputs, jnp.asarray(step, inputs.dtype), past)

    def advance(
        self, state: Float[Array, "*#paths S"], value: Float[Array, "*#paths"], limits: Any
    ) -> Float[Array, "*_ S"]:
        """Give the state of a series that goes on after this value. One that it would absorb is held just short."""
        absorbing = self.memory.absorbing
        if absorbing is not None:
            value = jnp.where(jnp.abs(value - absorbing) < 1, 1.0 - absorbing, value)
        shape = jnp.broadcast_shapes(state.shape[:-1], value.shape)
        # Without the barrier, the compiler would draw the value again for each part of the state.
        value = lax.optimization_barrier(jnp.broadcast_to(value, shape))
        return self.memory.advance(jnp.broadcast_to(state, (*shape, state.shape[-1])), value, limits)
