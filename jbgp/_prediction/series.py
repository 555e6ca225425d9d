"""A new series' intercept, which its history so far informs. It is summed over a grid of values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from jbgp._base.precision import has_tracer
from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, Scalar
from jbgp._data.cells import Cells, shifted
from jbgp._data.past import Past
from jbgp._data.responses import Responses
from jbgp._kernels.lag_states import Components, past_weights
from jbgp._kernels.likelihood import log_score
from jbgp._kernels.logit_normal import expectation
from jbgp._prediction.latent import Latent, SeriesFactor
from jbgp._prediction.prediction import Mixture

NODES_FOR_A_DRAW = 4
_REACH = 5.5  # in standard deviations
_SMOOTHING = 0.4  # in spacings


def grid_size(length: float) -> int:
    """For so many responses and a standard deviation of 5, the spacing is under two of the posterior's."""
    return 16 * min(max(math.ceil(math.sqrt(length)), 4), 64)


def nodes_for(responses: Responses) -> int:
    """Counts make a series longer than its steps."""
    return grid_size(max(responses.steps, 0 if has_tracer(responses) else float(responses.trials.sum(axis=2).max())))


def normal_grid(count: int, reach: float = _REACH) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The trapezoid rule for a standard normal: its nodes and their log weights."""
    nodes = np.linspace(-reach, reach, count)
    return nodes, -(nodes**2) / 2 - np.log(np.sum(np.exp(-(nodes**2) / 2)))


def _given_earlier(scores: Components, log_prior: Array | float) -> Components:
    """The weights of the last axis at each step, from the log scores of the steps before."""
    earlier = shifted(jnp.moveaxis(jnp.cumsum(scores, axis=1), 1, -1), 1)
    return jax.nn.softmax(log_prior + jnp.moveaxis(earlier, -1, 1), axis=-1)


def history_scores(chance: Components, history: Responses, past: Past) -> tuple[Components, Components]:
    """Each past's probability, and each response's log score. As in a fit, those that are only lags score nothing."""
    weights = past_weights(chance, history, past)
    yes, no = (jnp.sum(weights * side, axis=2, keepdims=True) for side in (chance, 1 - chance))
    successes, trials = (part.mT[..., None] for part in (history.successes, history.trials))
    return weights, log_score(successes, trials, yes, no) * (np.arange(history.steps) >= past.skipped)[:, None, None]


def _learnt(
    mean: Components, variance: Components, log_prior: Array | float, history: Responses, past: Past
) -> Mixture:
    weights, scores = history_scores(expectation(mean, variance), history, past)
    return Mixture(weights * _given_earlier(scores, log_prior), mean, variance)


def _at_nodes(
    latent: Latent, factor: SeriesFactor, nodes: Float[np.ndarray, " nodes"]
) -> tuple[Components, Components]:
    return latent.mean[..., None] + factor.loading[..., None] * nodes, factor.rest[..., None]


def series_mixture(latent: Latent, factor: SeriesFactor, history: Responses, past: Past) -> Mixture:
    """Its `blur` closes the gaps between the nodes."""
    nodes, log_prior = normal_grid(grid_size(history.steps))
    found = _learnt(*_at_nodes(latent, factor, nodes), log_prior, history, past)
    blur = (_SMOOTHING * float(nodes[1] - nodes[0]) * factor.loading[..., None]) ** 2
    return Mixture(found.weight, found.mean, found.variance, blur)


def sampled_series_mixture(
    mean: Components, variance: Components, series_variance: Scalar, history: Responses, past: Past
) -> Mixture:
    """Each posterior draw gets a few intercepts, on a lattice, and the history weights them all together."""
    turn = golden_sequence(mean.shape[-1])
    shares = (np.arange(NODES_FOR_A_DRAW) + np.clip(turn, 1e-4, 1 - 1e-4)[:, None]) / NODES_FOR_A_DRAW
    moved = mean[..., None] + jnp.sqrt(series_variance) * ndtri(shares)
    return _learnt(moved.reshape(*mean.shape[:3], -1), variance, 0.0, history, past)


def one_step(latent: Latent, cells: Cells, count: int) -> Float[Array, "2 rows steps pasts"]:
    """The probabilities of a 1 and of a 0 in each cell. With a series effect, a slot is a series and learns it."""
    if latent.series is None:
        return expectation(jnp.stack([latent.mean, -latent.mean]), latent.variance)
    nodes, log_prior = normal_grid(count)
    mean, variance = _at_nodes(latent, latent.series, nodes)
    both = expectation(jnp.stack([mean, -mean]), variance)
    scores = log_score(cells.successes[..., None], cells.trials[..., None], both[0], both[1])
    return jnp.sum(both * _given_earlier(scores, log_prior), axis=-1)
