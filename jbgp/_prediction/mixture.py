"""Combine the logit's distribution for each past with the probability of that past."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.types import Array, Inputs, Lags
from jbgp._data.cells import lag_patterns, lagged
from jbgp._data.responses import Responses
from jbgp._effects.field import Field
from jbgp._kernels.lag_states import state_weights
from jbgp._kernels.logit_normal import expectation
from jbgp._kernels.process import squared_norm
from jbgp._prediction.latent import Emulator, Latent, gaussian_latent, sampled_latent
from jbgp._prediction.prediction import Mixture
from jbgp._sampling.posterior import Draws

FACTOR_NODES = 16

Components: TypeAlias = Float[Array, "rows steps #pasts #draws"]


def pasts(history: Responses, order: int, known: bool) -> Lags:
    """The lags to consider: the observed ones if all are `known`, else every pattern."""
    return lagged(history.successes, order).swapaxes(1, 2) if known else lag_patterns(order)[None, None]


def _weights(mean: Components, variance: Components, history: Responses) -> Components:
    return state_weights(expectation(mean, variance), history.successes.mT[..., None], history.trials.mT[..., None])


def normal_mixture(mean: Components, variance: Components, history: Responses) -> Mixture:
    """For logits that are independent over time given the draw."""
    weight = jnp.ones((len(mean), 1, 1, 1)) if mean.shape[2] == 1 else _weights(mean, variance, history)
    return Mixture(weight / mean.shape[3], mean, variance)


def _lasting_mixture(latent: Latent, history: Responses) -> Mixture:
    """Allow for an effect's error being the same at every step, which makes runs of 1s or 0s likelier.

    The recursion runs at each quadrature node of that error. Given each past, the error's mean and
    variance then define one normal component.
    """
    direction = latent.step_loading[:, 0] + latent.past_loading[:, 0].mean(axis=1)
    lasting = latent.lasting_variance
    covariance = jnp.einsum("ntk,nk->nt", latent.step_loading, direction)[..., None]
    covariance += jnp.einsum("ntsk,nk->nts", latent.past_loading, direction) + lasting[:, None, None]
    size = jnp.sqrt(squared_norm(direction) + lasting + jnp.finfo(lasting.dtype).eps)
    loading = (covariance / size[:, None, None])[..., None]
    mean, rest = latent.mean[..., None], jnp.maximum(latent.variance[..., None] - loading**2, 0.0)

    nodes, masses = np.polynomial.hermite_e.hermegauss(FACTOR_NODES)
    joint = (_weights(mean + loading * nodes, rest, history) + jnp.finfo(mean.dtype).eps ** 2) * masses
    total = joint.sum(axis=-1, keepdims=True)
    shift = jnp.sum(joint / total * nodes, axis=-1, keepdims=True)
    spread = jnp.sum(joint / total * (nodes - shift) ** 2, axis=-1, keepdims=True)
    return Mixture(total / masses.sum(), mean + loading * shift, rest + loading**2 * spread)


def gaussian_mixture(latent: Latent, history: Responses, field: Field) -> Mixture:
    """For one series at each input."""
    if field.effects and latent.mean.shape[2] > 1:
        return _lasting_mixture(latent, history)
    return normal_mixture(latent.mean[..., None], latent.variance[..., None], history)


def build_mixture(emulator: Emulator, draws: Draws | None, inputs: Inputs, history: Responses, known: bool) -> Mixture:
    lags = pasts(history, emulator.terms.order, known)
    if draws is None:
        latent = gaussian_latent(emulator, inputs, lags, history.steps)
        return gaussian_mixture(latent, history, emulator.approximation.field)
    return normal_mixture(*sampled_latent(emulator, draws, inputs, lags, history.steps), history)
