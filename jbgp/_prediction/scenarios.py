"""Scenarios: values of the part of η's uncertainty that lasts from step to step.

Filtering needs η to be independent between steps. It is not: a series keeps its intercept, and the emulator's error at
one step is much like that at the next. So the lasting part is replaced by a few weighted values. Given one of those,
whatever is left of η is independent. This file chooses the cheapest such values that suit a model.
"""

import math
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from jbgp._base.arithmetic import gauss_hermite, normal_grid
from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree, static
from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, Inputs, Pasts
from jbgp._data.covariates import Points
from jbgp._effects.field import Field
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._prediction.error_draws import ERROR_DRAWS, FixedNormals, eta_draws, omitted_draws
from jbgp._prediction.latent import Latent, gaussian_latent
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws

LASTING_NODES = 16
"""So many Gauss–Hermite nodes stand for an error that is the same at every step."""

INTERCEPTS_FOR_A_DRAW = 4
"""So many intercepts are tried with each posterior draw."""

_GRID_BLUR = 0.4  # in the grid's spacings

Components: TypeAlias = Float[Array, "rows steps #pasts #draws"]


@pytree
class Scenarios:
    """In each scenario, along the last axis, η is normal with this mean and variance. With no variance it is exact.

    If they are `learnt`, a series' own history reweights them, as it should where they stand for its intercept. If they
    are `merged`, they serve only to weigh the states, and each state's η is then summarised by one normal.
    """

    mean: Components
    variance: Components | None
    prior: Float[Array, " #draws"]
    blur: Components | None = None  # as in `Mixture`
    learnt: bool = static(default=False)
    merged: bool = static(default=False)

    @classmethod
    def equally_likely(cls, mean: Components, variance: Components | None, **kind: Any) -> "Scenarios":
        return cls(mean, variance, jnp.full(1, 1 / mean.shape[3]), **kind)


def grid_size(length: float) -> int:
    """Count the intercepts to try for a series of so many responses.

    Even at a standard deviation of 5, the grid's spacing is then under two standard deviations of their posterior.
    """
    return 16 * min(max(math.ceil(math.sqrt(length)), 4), 64)


def grid_size_for(responses: Responses) -> int:
    """Give the `grid_size` for these series. Pooled trials make a series longer than its steps."""
    most_trials = 0 if has_tracer(responses) else float(responses.trials.sum(axis=2).max())
    return grid_size(max(responses.steps, most_trials))


def known_past_scenarios(latent: Latent, intercepts: int) -> Scenarios:
    """Give scenarios for cells whose past is known, where only an intercept matters. It gets a grid of this size."""
    if latent.series is None:
        return Scenarios.equally_likely(latent.mean[..., None], latent.variance[..., None])
    nodes, prior = normal_grid(intercepts)
    loading = latent.series.loading[..., None]
    return Scenarios(
        mean=latent.mean[..., None] + loading * nodes,
        variance=latent.series.rest[..., None],
        prior=jnp.asarray(prior),
        blur=(_GRID_BLUR * float(nodes[1] - nodes[0]) * loading) ** 2,
        learnt=True,
    )


def _lasting_scenarios(latent: Latent) -> Scenarios:
    """Give scenarios for an error that is the same at every step, which makes long runs of one outcome likelier."""
    direction = latent.step_loading[:, 0] + latent.past_loading[:, 0].mean(axis=1)
    loading = latent.along(direction, latent.omitted_variance[:, 0, 0])[..., None]
    nodes, weights = gauss_hermite(LASTING_NODES)
    return Scenarios(
        mean=latent.mean[..., None] + loading * nodes,
        variance=jnp.maximum(latent.variance[..., None] - loading**2, 0.0),
        prior=jnp.asarray(weights),
        merged=True,
    )


def gaussian_scenarios(field: Field, inputs: Inputs, past: Pasts, latent: Latent, blind: bool = False) -> Scenarios:
    """Give scenarios for the Gaussian approximation. A series is `blind` if none of it was observed.

    An effect's error matters only where it helps to decide the state. An intercept that a history informs needs its
    own fine grid, and the effects' average error then shares that.
    """
    _, steps, pasts = latent.mean.shape
    effects_matter = bool(field.effects) and pasts > 1
    if effects_matter and field.varying and (latent.series is None or blind):
        return Scenarios.equally_likely(eta_draws(field, inputs, past, latent), None, merged=True)
    if effects_matter and latent.series is None:
        return _lasting_scenarios(latent)
    return known_past_scenarios(latent, grid_size(steps))


def sampled_eta(
    emulator: Emulator,
    draws: Draws,
    points: Points,
    past: Pasts,
    steps: int,
    jointly: bool = False,
    same_z: bool = True,
) -> tuple[Float[Array, "rows steps pasts draws"], Float[Array, "rows steps 1 1"]]:
    """Give the mean of η for each posterior draw, and its variance. This is the paper's Lemma 4.1.

    What the effects leave out is correlated over time. Each draw gets its own value of it where steps are wanted
    `jointly`, or depend strongly on each other. Elsewhere it joins the variance, which adds no Monte Carlo error.
    """
    field = draws.field
    inputs = points.inputs
    past = emulator.with_drivers(points, past)
    known = emulator.known_steps(steps, same_z)
    v = draws.shared[:, : field.rank].T
    beta = draws.shared[:, field.rank :].T
    leftover = field.transient.leftover(inputs)
    latent = pad_steps(jnp.einsum("nr,jtr->ntj", leftover.features, draws.transient[:, :known]), steps)[:, :, None]
    if field.effects:
        latent += field.features_by_row(inputs, jnp.arange(steps, dtype=inputs.dtype), past) @ v
    prior_variance = leftover.process.diagonal(inputs)
    variance = jnp.where(jnp.arange(steps) < known, leftover.variance[:, None], prior_variance[:, None]) + field.nugget
    variance = variance[..., None]

    may_be_absorbed = emulator.memory.absorbing is not None and past.shape[2] > 1
    steps_are_tied = jointly or may_be_absorbed or field.series_variance is not None
    if field.varying or (field.effects and steps_are_tied):
        latent += omitted_draws(field, inputs, past, steps, FixedNormals(len(draws.shared)))
    else:
        variance += field.omitted_variance(inputs, steps, past)

    if emulator.ensemble is not None:
        nodes = emulator.ensemble.allot(len(draws.shared))
        beta_shifts, latent_shifts = emulator.node_shifts(inputs, past, steps, known)
        beta = emulator.widening**0.5 * beta + beta_shifts[nodes].T
        latent = emulator.widening**0.5 * latent + latent_shifts[..., nodes]
    mean = emulator.design(points, past).predictor(beta, latent)
    return emulator.memory.absorb(mean, past), emulator.widening * variance[..., None]


def sampled_scenarios(field: Field, mean: Components, variance: Components) -> Scenarios:
    """Make a scenario of each posterior draw. With a series effect, each draw gets a few intercepts on a lattice."""
    if field.series_variance is None:
        return Scenarios.equally_likely(mean, variance)
    offsets = np.clip(golden_sequence(mean.shape[3]), 1e-4, 1 - 1e-4)
    levels = (np.arange(INTERCEPTS_FOR_A_DRAW) + offsets[:, None]) / INTERCEPTS_FOR_A_DRAW
    with_intercepts = mean[..., None] + jnp.sqrt(field.series_variance) * ndtri(levels)
    return Scenarios.equally_likely(with_intercepts.reshape(*mean.shape[:3], -1), variance, learnt=True)


def scenarios_at(
    emulator: Emulator, draws: Draws | None, points: Points, past: Pasts, steps: int, blind: bool
) -> Scenarios:
    """Give the scenarios of the posterior `draws` if there are any, and otherwise of the Gaussian approximation."""
    if draws is not None:
        return sampled_scenarios(emulator.field, *sampled_eta(emulator, draws, points, past, steps))
    latent = gaussian_latent(emulator, points, past, steps)
    return gaussian_scenarios(emulator.field, points.inputs, past, latent, blind)


def scratch_per_row(fitted: Fitted, steps: int, pasts: float) -> int:
    """Estimate how many numbers filtering holds for each input, under the Gaussian approximation."""
    _, rank, shared = fitted.approximation.coupling.shape
    field = fitted.approximation.field
    scenarios = 2 * ERROR_DRAWS if field.varying and pasts > 1 else LASTING_NODES
    if fitted.spec.series_effect:
        scenarios += 4 * grid_size(steps)
    if fitted.ensemble is not None:
        scenarios += 2 * len(fitted.ensemble.shares)
    return steps * (rank + int(pasts) * (shared + scenarios)) + field.transient.process.scratch
