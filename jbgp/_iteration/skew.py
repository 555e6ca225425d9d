"""From the posterior's mode towards its mean. Where one outcome is rare, the mean lies further out."""

import jax.numpy as jnp

from jbgp._base.types import PerCell
from jbgp._iteration.iwls import Mode, Step


def posterior_mean(step: Step, at: PerCell, variance: PerCell, hold_coef: bool) -> Mode:
    """Equation 16: the mode, plus the solution of the IWLS system for e = −½ (1 − 2p) W V / √(1 + πV/8).

    Without the root, that is the first term of the mean's expansion in V = Var(η). The root makes the shift grow as
    the standard deviation does, where V is large.
    """
    pull = jnp.tanh(at / 2) * step.system.weights * variance / jnp.sqrt(1 + jnp.pi / 8 * jnp.abs(variance)) / 2
    alpha, beta = step.system.solve(pull[..., None], jnp.zeros_like(step.mode.beta)[:, None], hold_coef)
    return Mode(step.mode.alpha + alpha[..., 0], step.mode.beta + beta[:, 0])
