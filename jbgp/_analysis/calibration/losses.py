"""The calibration losses, and the covariance of their minimisers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jbgp._base.pytree import Array, pytree, static
from jbgp._data.cells import Cells
from jbgp._kernels.logit_normal import expectation, moments
from jbgp._prediction.latent import Emulator, Latent, error_covariance, gaussian_latent
from jbgp._prediction.log_likelihood import log_score


@pytree
class Comparison:
    """The emulator, and field counts (n, T, pasts) to compare it with. All inputs are scaled.

    For the L2 loss, the counts are weights, and their ratio is the fitted field probability.
    """

    emulator: Emulator
    controls: Array
    cells: Cells
    unknown: tuple[int, ...] = static()
    same_z: bool = static()
    squared: bool = static(default=False)

    def inputs(self, point: Array) -> Array:
        columns = jnp.concatenate([jnp.broadcast_to(point, (len(self.controls), len(point))), self.controls], 1)
        known = [index for index in range(columns.shape[1]) if index not in self.unknown]
        return columns[:, np.argsort([*self.unknown, *known])]

    def latent(self, point: Array) -> Latent:
        return gaussian_latent(
            self.emulator, self.inputs(point), self.cells.lags, self.cells.trials.shape[1], self.same_z
        )

    def probabilities(self, point: Array) -> Array:
        """The predictive probabilities of a 1 and of a 0, stacked."""
        latent = self.latent(point)
        return expectation(jnp.stack([latent.mean, -latent.mean]), latent.variance)

    def loss(self, probabilities: Array) -> Array:
        cells, (yes, no) = self.cells, probabilities
        if not self.squared:
            return -log_score(cells.successes, cells.trials, yes, no).sum()
        # The factor makes the loss agree with the likelihood's near p = 1/2.
        return 2 * jnp.sum((cells.trials * yes - cells.successes) ** 2 / jnp.where(cells.trials > 0, cells.trials, 1))


@pytree
class Local:
    """The loss near a point. Its gradient is minus the sum of `leverage` (n, T, pasts, q) times the residuals."""

    value: Array
    gradient: Array
    information: Array
    drift: Array
    leverage: Array
    by_run: Array  # (n, q): each field run's part of the gradient


@jax.jit
def loss_at(comparison: Comparison, point: Array) -> Array:
    return comparison.loss(comparison.probabilities(point))


@jax.jit
def linearise(comparison: Comparison, point: Array) -> Local:
    jacobian, both = jax.jacfwd(lambda x: (comparison.probabilities(x),) * 2, has_aux=True)(point)
    cells, (yes, no), slope = comparison.cells, both, jacobian[0]
    leverage = 4 * slope if comparison.squared else slope / jnp.maximum(yes * no, 1e-300)[..., None]
    by_run = jnp.einsum("ntsq,nts->nq", leverage, (cells.trials - cells.successes) * yes - cells.successes * no)
    information = jnp.einsum("ntsq,nts,ntsp->qp", leverage, cells.trials, slope)
    return Local(comparison.loss(both), by_run.sum(axis=0), information, jnp.zeros(()), leverage, by_run)


def response_weight(latent: Latent) -> Array:
    """E[p(1 − p)]: a response's variance given p, and also the mean slope of p in the logit."""
    mean, variance = moments(latent.mean, latent.variance)
    return jnp.maximum(mean * (1 - mean) - variance, 0.0)


@functools.partial(jax.jit, static_argnames="same_z")
def surface_noise(emulator: Emulator, inputs: Array, cells: Cells, leverage: Array, same_z: bool) -> Array:
    """The covariance that a fitted surface's errors give the loss's gradient."""
    latent = gaussian_latent(emulator, inputs, cells.lags, cells.trials.shape[1], same_z)
    directions = leverage * (cells.trials * response_weight(latent))[..., None]
    return error_covariance(emulator, inputs, cells.lags, directions, same_z)


@jax.jit
def emulator_noise(comparison: Comparison, point: Array, leverage: Array) -> Array:
    return surface_noise(comparison.emulator, comparison.inputs(point), comparison.cells, leverage, comparison.same_z)


@jax.jit
def response_noise(comparison: Comparison, point: Array, leverage: Array) -> Array:
    """The covariance that the field responses' own randomness gives the gradient."""
    variance = comparison.cells.trials * response_weight(comparison.latent(point))
    return jnp.einsum("ntsq,nts,ntsp->qp", leverage, variance, leverage)
