"""Combine the logit's distribution for each past with the probability of that past."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.types import Array, Inputs, Lags
from jbgp._data.cells import lag_patterns, lagged
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import state_weights
from jbgp._kernels.logit_normal import expectation
from jbgp._kernels.process import squared_norm
from jbgp._prediction.errors import standard_errors
from jbgp._prediction.latent import Emulator, Latent, gaussian_latent, sampled_latent
from jbgp._prediction.prediction import Mixture
from jbgp._sampling.posterior import Draws

FACTOR_NODES = 16

Components: TypeAlias = Float[Array, "rows steps #pasts #draws"]


def pasts(history: Responses, past: Past, known: bool) -> Lags:
    """The lags to consider: the observed ones if all are `known`, else every pattern."""
    if known:
        return lagged(history.successes, past.order, past.before).swapaxes(1, 2)
    return lag_patterns(past.order)[None, None]


def past_weights(probability: Components, history: Responses, past: Past) -> Components:
    return state_weights(probability, history.successes.mT[..., None], history.trials.mT[..., None], past)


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
    lasting = latent.omitted_variance[:, 0]
    covariance = jnp.einsum("ntk,nk->nt", latent.step_loading, direction)[..., None]
    covariance += jnp.einsum("ntsk,nk->nts", latent.past_loading, direction) + lasting[:, None, None]
    size = jnp.sqrt(squared_norm(direction) + lasting + jnp.finfo(lasting.dtype).eps)
    loading = (covariance / size[:, None, None])[..., None]
    mean, rest = latent.mean[..., None], jnp.maximum(latent.variance[..., None] - loading**2, 0.0)

    nodes, masses = np.polynomial.hermite_e.hermegauss(FACTOR_NODES)
    weights = past_weights(expectation(mean + loading * nodes, rest), history, past)
    weight, shift, spread = _given_past(weights, nodes, masses)
    return Mixture(weight, mean + loading * shift, rest + loading**2 * spread)


def _varying_mixture(latent: Latent, errors: Components, history: Responses, past: Past) -> Mixture:
    """The same for errors with any correlation over time, whose fixed draws stand in for the nodes."""
    mean, variance = latent.mean[..., None], latent.variance[..., None]
    deviation = latent.deviation[..., None]
    weights = past_weights(jax.nn.sigmoid(mean + deviation * errors), history, past)
    weight, shift, spread = _given_past(weights, errors, jnp.ones(errors.shape[-1]))
    return Mixture(weight, mean + deviation * shift, variance * spread)


def gaussian_mixture(emulator: Emulator, inputs: Inputs, lags: Lags, latent: Latent) -> Callable[[Responses], Mixture]:
    """As a function of one series at each input."""
    field, past = emulator.approximation.field, emulator.terms.past
    if not field.effects or latent.mean.shape[2] == 1:
        return lambda history: normal_mixture(latent.mean[..., None], latent.variance[..., None], history, past)
    if not field.varying:
        return lambda history: _lasting_mixture(latent, history, past)
    errors = standard_errors(field, inputs, lags, latent, 0)
    return lambda history: _varying_mixture(latent, errors, history, past)


def build_mixture(emulator: Emulator, draws: Draws | None, inputs: Inputs, history: Responses, known: bool) -> Mixture:
    lags = pasts(history, emulator.terms.past, known)
    if draws is None:
        return gaussian_mixture(emulator, inputs, lags, gaussian_latent(emulator, inputs, lags, history.steps))(history)
    return normal_mixture(*sampled_latent(emulator, draws, inputs, lags, history.steps), history, emulator.terms.past)
