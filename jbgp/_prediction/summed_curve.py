"""The curve of a few lags of a response with two outcomes, by the exact sum on each of many possible simulators."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy.special import ndtri

from jbgp._base.arithmetic import normal_grid, smooth_root
from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, Count, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._memory.states import every_past, require_few, state_weights
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.error_draws import ERROR_DRAWS, FixedNormals, eta_draws
from jbgp._prediction.filtering import filter_states, tally_history
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.prediction import Mixture, Prediction, prediction_of
from jbgp._prediction.scenarios import (
    Components,
    Scenarios,
    gaussian_scenarios,
    sampled_eta,
    sampled_scenarios,
    scratch_per_row,
)
from jbgp._record.fitted import Fitted
from jbgp._response.binary import Binary
from jbgp._response.observed import Responses
from jbgp._sampling.posterior import Draws

_BIN_CENTRES = np.linspace(-3, 3, 13)  # in normal scores
_BIN_WIDTH = 0.3
_BATCHES = 4  # of the error draws behind a band
_INTERCEPTS = 25
_INTERCEPT_REACH = 4.5  # in standard deviations


def curve_of_chances(mean: Float[Array, "rows steps"], chances: Float[Array, "2 rows steps draws"]) -> Prediction:
    """Give a curve with this mean, whose band is that of the two outcomes' chances on each possible simulator.

    Their log odds are summarised by one normal for each of a few overlapping bins, which makes the quantiles smooth.
    """
    no, yes = chances + jnp.finfo(chances.dtype).eps ** 2
    draws = jnp.log(yes) - jnp.log(no)
    count = draws.shape[-1]
    normal_scores = ndtri((np.arange(count) + 0.5) / count)
    share_in_bin = np.exp(-(((normal_scores[:, None] - _BIN_CENTRES) / _BIN_WIDTH) ** 2) / 2)
    share_in_bin /= share_in_bin.sum(axis=1, keepdims=True)
    bin_average = share_in_bin / share_in_bin.sum(axis=0)

    level = draws.mean(axis=-1, keepdims=True)
    ordered = jnp.sort(draws - level, axis=-1, stable=False)
    centres = ordered @ bin_average
    variance = jnp.maximum(ordered**2 @ bin_average - centres**2, 0.0)
    weight = jnp.broadcast_to(share_in_bin.mean(axis=0), (len(draws), 1, 1, len(_BIN_CENTRES)))
    band = Mixture(weight, (level + centres)[:, :, None], variance[:, :, None], Binary())
    return Prediction(mean, yes.var(axis=-1), band)


def _outcome_shares(
    eta: Components, noise: Components | None, emulator: Emulator, unobserved: Responses
) -> Float[Array, "outcomes rows steps draws"]:
    """Give the share of many series that have each outcome, over their pasts and any intercepts.

    `noise` is the variance of any part of η that each series draws anew at each step.
    """
    tally = tally_history(unobserved)

    def shares_at(intercept: Scalar) -> Float[Array, "outcomes rows steps draws"]:
        chances = emulator.response.chance(tally.values, eta + intercept, noise)
        return jnp.sum(state_weights(chances, tally.counts, emulator.memory) * chances, axis=3)

    if emulator.field.series_variance is None:
        return shares_at(0.0)
    nodes, weights = normal_grid(_INTERCEPTS, _INTERCEPT_REACH)

    @jax.checkpoint
    def add(total: Array, node: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        intercept, weight = node
        return total + weight * shares_at(intercept), None

    nothing = varying_like(jnp.zeros((len(tally.values), *eta[:, :, 0].shape)), eta)
    return lax.scan(add, nothing, (jnp.sqrt(emulator.field.series_variance) * nodes, weights))[0]


class _Simulators(NamedTuple):
    """The simulators that the emulator cannot tell apart, as batches of draws of η without any intercept."""

    scenarios: Scenarios  # of one new series, which give the curve's mean
    batch: Callable[[Count], Components]
    own_variance: Components  # of Z_t and the nugget


def _gaussian_simulators(emulator: Emulator, points: Points, past: Pasts, steps: int, same_z: bool) -> _Simulators:
    """Draw possible simulators from the Gaussian approximation. Without `same_z`, Z_t is left out of the draws."""
    latent = gaussian_latent(emulator, points, past, steps, same_z)
    own_variance = latent.own_variance if same_z else jnp.zeros_like(latent.own_variance)
    shared = dataclasses.replace(latent, series=None, own_variance=own_variance)
    return _Simulators(
        scenarios=gaussian_scenarios(emulator.field, points.inputs, past, latent, blind=True),
        batch=functools.partial(eta_draws, emulator.field, points.inputs, past, shared, batches=_BATCHES),
        own_variance=latent.own_variance[..., None, None],
    )


def _sampled_simulators(
    emulator: Emulator, draws: Draws, points: Points, past: Pasts, steps: int, same_z: bool
) -> _Simulators:
    """Take possible simulators evenly from the posterior draws, and draw what each leaves unknown of Z_t."""
    sampled = functools.partial(sampled_eta, emulator, draws, points, past, steps, same_z=same_z)
    mean, own_variance = sampled(jointly=True)

    def batch(number: Count) -> Components:
        chosen = (number * ERROR_DRAWS + jnp.arange(ERROR_DRAWS)) * mean.shape[-1] // (_BATCHES * ERROR_DRAWS)
        if not same_z:
            return mean[..., chosen]
        normals = FixedNormals(ERROR_DRAWS, number, _BATCHES)
        return mean[..., chosen] + smooth_root(own_variance) * normals("own", (steps, 1))

    return _Simulators(sampled_scenarios(emulator.field, *sampled()), batch, own_variance)


@functools.partial(jax.jit, static_argnames="same_z")
def summed_curve(source: tuple[Emulator, Draws | None], rows: tuple[Points, Responses], same_z: bool) -> Prediction:
    """Filter an unobserved series under each possible simulator, which gives that simulator's curve exactly.

    Without `same_z`, Z_t and the nugget are no part of a simulator, but noise that its curve averages over.
    """
    emulator, draws = source
    points, unobserved = rows
    past = every_past(emulator.memory.order)
    if draws is None:
        simulators = _gaussian_simulators(emulator, points, past, unobserved.steps, same_z)
    else:
        simulators = _sampled_simulators(emulator, draws, points, past, unobserved.steps, same_z)
    noise = None if same_z else simulators.own_variance

    def curves(number: Count) -> Float[Array, "2 rows steps draws"]:
        return _outcome_shares(simulators.batch(number), noise, emulator, unobserved)

    by_batch = lax.map(curves, jnp.arange(_BATCHES))
    drawn = jnp.moveaxis(by_batch, 0, 3).reshape(2, len(points.inputs), unobserved.steps, -1)
    mean = prediction_of(filter_states(simulators.scenarios, unobserved, emulator.memory)).mean
    return curve_of_chances(mean, drawn)


def summed_scratch(fitted: Fitted, draws: Draws | None, steps: int) -> int:
    """Estimate how many numbers such a curve holds for each input."""
    pasts = require_few(fitted.training.memory.state_count)
    drawn = _BATCHES * ERROR_DRAWS + pasts * (ERROR_DRAWS if draws is None else len(draws.shared))
    return scratch_per_row(fitted, steps, pasts) + steps * drawn
