"""Combine the logit's distribution for each past with the probability of that past."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jbgp._base.types import Array, Inputs, Lags
from jbgp._data.cells import lag_patterns, lagged
from jbgp._data.covariates import Points
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import Components, past_weights
from jbgp._kernels.logit_normal import expectation
from jbgp._kernels.process import smooth_root
from jbgp._prediction.error_draws import standardised_draws
from jbgp._prediction.latent import Emulator, Latent, gaussian_latent, sampled_latent
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.series import sampled_series_mixture, series_mixture
from jbgp._sampling.posterior import Draws

FACTOR_NODES = 16


def pasts(history: Responses, past: Past, known: bool) -> Lags:
    """The lags to consider: the observed ones if all are `known`, else every pattern."""
    if known:
        return lagged(history.successes, past.order, past.before).swapaxes(1, 2)
    return lag_patterns(past.order)[None, None]


def normal_mixture(mean: Components, variance: Components, history: Responses, past: Past) -> Mixture:
    """For logits that are independent over time given the draw."""
    if mean.shape[2] == 1:
        return Mixture(jnp.ones((len(mean), 1, 1, 1)) / mean.shape[3], mean, variance)
    return Mixture(past_weights(expectation(mean, variance), history, past) / mean.shape[3], mean, variance)


def _given_past(weights: Components, nodes: Array, masses: Array) -> tuple[Components, Components, Components]:
    """Each past's probability, and the mean and variance of a standard normal error given that past."""
    joint = (weights + jnp.finfo(weights.dtype).eps ** 2) * masses
    total = joint.sum(axis=-1, keepdims=True)
    shift = jnp.sum(joint / total * nodes, axis=-1, keepdims=True)
    return total / masses.sum(), shift, jnp.sum(joint / total * (nodes - shift) ** 2, axis=-1, keepdims=True)


def _lasting_mixture(latent: Latent, history: Responses, past: Past) -> Mixture:
    """Allow for an effect's error being the same at every step, which makes runs of 1s or 0s likelier.

    The recursion runs at each quadrature node of that error. Given each past, the error's mean and
    variance then define one normal component.
    """
    direction = latent.step_loading[:, 0] + latent.past_loading[:, 0].mean(axis=1)
    loading = latent.along(direction, latent.omitted_variance[:, 0])[..., None]
    mean = latent.mean[..., None]
    rest = jnp.maximum(latent.variance[..., None] - loading**2, 0.0)

    nodes, masses = np.polynomial.hermite_e.hermegauss(FACTOR_NODES)
    weights = past_weights(expectation(mean + loading * nodes, rest), history, past)
    weight, shift, spread = _given_past(weights, nodes, masses)
    return Mixture(weight, mean + loading * shift, rest + loading**2 * spread)


def _varying_mixture(latent: Latent, errors: Components, history: Responses, past: Past) -> Mixture:
    """The same for errors with any correlation over time, whose fixed draws stand in for the nodes."""
    mean = latent.mean[..., None]
    variance = latent.whole_variance[..., None]
    deviation = smooth_root(variance)
    weights = past_weights(jax.nn.sigmoid(mean + deviation * errors), history, past)
    weight, shift, spread = _given_past(weights, errors, jnp.ones(errors.shape[-1]))
    return Mixture(weight, mean + deviation * shift, variance * spread)


def gaussian_mixture(
    emulator: Emulator, inputs: Inputs, lags: Lags, latent: Latent, blind: bool = False
) -> Callable[[Responses], Mixture]:
    """As a function of one series at each input, of which nothing is observed if `blind`."""
    field = emulator.approximation.field
    past = emulator.terms.past
    factor = latent.series
    if factor is not None and not (blind and field.varying and latent.mean.shape[2] > 1):
        return lambda history: series_mixture(latent, factor, history, past)
    if not field.effects or latent.mean.shape[2] == 1:
        return lambda history: normal_mixture(latent.mean[..., None], latent.variance[..., None], history, past)
    if not field.varying:
        return lambda history: _lasting_mixture(latent, history, past)
    errors = standardised_draws(field, inputs, lags, latent, 0)
    return lambda history: _varying_mixture(latent, errors, history, past)


def sampled_mixture(emulator: Emulator, mean: Components, variance: Components, history: Responses) -> Mixture:
    series_variance = emulator.approximation.field.series_variance
    if series_variance is None:
        return normal_mixture(mean, variance, history, emulator.terms.past)
    return sampled_series_mixture(mean, variance, series_variance, history, emulator.terms.past)


def build_mixture(
    emulator: Emulator, draws: Draws | None, points: Points, history: Responses, known: bool, blind: bool
) -> Mixture:
    lags = pasts(history, emulator.terms.past, known)
    if draws is None:
        latent = gaussian_latent(emulator, points, lags, history.steps)
        return gaussian_mixture(emulator, points.inputs, lags, latent, blind)(history)
    return sampled_mixture(emulator, *sampled_latent(emulator, draws, points, lags, history.steps), history)
