"""Binomial terms on the logit scale."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float
from scipy.special import expit

from jbgp._base.precision import has_tracer, namespace, numerics
from jbgp._base.types import Array, Elementwise

_FACTORS = 25  # in a product, each of which is at least 1/2


def log_probability(successes: Elementwise, trials: Elementwise, logit: Elementwise) -> Elementwise:
    """Per cell, without the binomial coefficient, so that counts and replicates agree."""
    return successes * logit - trials * namespace(logit).logaddexp(logit, 0.0)


def score_and_weight(
    successes: Elementwise, trials: Elementwise, logit: Elementwise
) -> tuple[Elementwise, Elementwise]:
    """The first derivative of `log_probability`, and minus the second. Both keep their tails."""
    sigmoid = jax.nn.sigmoid if has_tracer(logit) else expit
    yes = sigmoid(logit)
    no = sigmoid(-logit)
    return successes * no - (trials - successes) * yes, trials * yes * no


def log_score(successes: Elementwise, trials: Elementwise, yes: Elementwise, no: Elementwise) -> Elementwise:
    """Per cell, from the probabilities of a 1 and of a 0."""
    tiny = jnp.finfo(yes.dtype).tiny
    return successes * jnp.log(jnp.maximum(yes, tiny)) + (trials - successes) * jnp.log(jnp.maximum(no, tiny))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def total_by_row(
    binary: bool, successes: Float[Array, "rows n"], trials: Float[Array, "rows n"], logit: Float[Array, "rows n"]
) -> Float[Array, " rows"]:
    """The sums of `log_probability`, to a small absolute error, with a derivative in the logits alone.

    A CPU takes several tanh at once, but logarithms one by one. If the trials are `binary`, one serves many cells.
    Without that, sampling the paper's study took about 60% longer.
    """
    ones = jnp.ones(logit.shape[1])
    if not binary:
        return log_probability(successes, trials, logit) @ ones
    likelier = jnp.where(trials > 0, (1 + jnp.abs(jnp.tanh(logit / 2))) / 2, 1.0)
    likelier = jnp.pad(likelier, [(0, 0), (0, -len(ones) % _FACTORS)], constant_values=1.0)
    logs = jnp.log(likelier.reshape(len(logit), -1, _FACTORS).prod(axis=2)).sum(axis=1)
    return (successes * logit - trials * jnp.maximum(logit, 0.0)) @ ones + logs


@total_by_row.defjvp
@numerics()
def _change_of_total(binary: bool, given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    successes, trials, logit = given
    score = successes - trials * (1 + jnp.tanh(logit / 2)) / 2
    return total_by_row(binary, *given), jnp.sum(score * changes[2], axis=1)
