"""Binomial terms on the logit scale."""

import jax
import jax.numpy as jnp

from jbgp._base.types import Elementwise


def log_probability(successes: Elementwise, trials: Elementwise, logit: Elementwise) -> Elementwise:
    """Per cell, without the binomial coefficient, so that counts and replicates agree."""
    return successes * logit - trials * jnp.logaddexp(logit, 0.0)


def score_and_weight(
    successes: Elementwise, trials: Elementwise, logit: Elementwise
) -> tuple[Elementwise, Elementwise]:
    """The first derivative of `log_probability`, and minus the second. Both keep their tails."""
    yes, no = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    return successes * no - (trials - successes) * yes, trials * yes * no


def log_score(successes: Elementwise, trials: Elementwise, yes: Elementwise, no: Elementwise) -> Elementwise:
    """Per cell, from the probabilities of a 1 and of a 0."""
    tiny = jnp.finfo(yes.dtype).tiny
    return successes * jnp.log(jnp.maximum(yes, tiny)) + (trials - successes) * jnp.log(jnp.maximum(no, tiny))
