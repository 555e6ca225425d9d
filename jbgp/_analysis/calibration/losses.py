"""The calibration losses, and the covariance of their minimisers."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs, Scalar
from jbgp._data.cells import Cells
from jbgp._data.covariates import Points
from jbgp._kernels.likelihood import log_score
from jbgp._kernels.logit_normal import moments
from jbgp._prediction.error_covariance import error_covariance
from jbgp._prediction.latent import Emulator, Latent, gaussian_latent
from jbgp._prediction.series import one_step

Point: TypeAlias = Float[Array, " q"]
Leverage: TypeAlias = Float[Array, "rows steps pasts q"]
BothOutcomes: TypeAlias = Float[Array, "2 rows steps pasts"]


def with_unknown(controls: Float[Array, "rows known"], point: Point, unknown: tuple[int, ...]) -> Inputs:
    """Whole inputs, which have `point` in the `unknown` columns."""
    xp = namespace(controls, point)
    columns = xp.concatenate([xp.broadcast_to(point, (len(controls), len(point))), controls], 1)
    return columns[:, np.argsort([*unknown, *(index for index in range(columns.shape[1]) if index not in unknown)])]


@pytree
class Comparison:
    """The emulator, and field counts (n, T, pasts) to compare it with. All inputs are scaled.

    For the L2 loss, the counts are weights, and their ratio is the fitted field probability.
    """

    emulator: Emulator
    controls: Float[Array, "rows known"]
    covariates: Float[Array, "rows steps K"]
    cells: Cells
    unknown: tuple[int, ...] = static()
    same_z: bool = static()
    nodes: int = static()  # for a series effect
    squared: bool = static(default=False)

    def points(self, point: Point) -> Points:
        return Points(with_unknown(self.controls, point, self.unknown), self.covariates)

    def latent(self, point: Point) -> Latent:
        return gaussian_latent(
            self.emulator, self.points(point), self.cells.lags, self.cells.trials.shape[1], self.same_z
        )

    def probabilities(self, point: Point) -> BothOutcomes:
        """The predictive probabilities of a 1 and of a 0, stacked."""
        latent = self.latent(point)
        return self.at_logits(latent, latent.mean)

    def at_logits(self, latent: Latent, mean: Float[Array, "rows steps pasts"]) -> BothOutcomes:
        """The same, with the logits' mean replaced."""
        return one_step(dataclasses.replace(latent, mean=mean), self.cells, self.nodes)

    def loss(self, probabilities: BothOutcomes) -> Scalar:
        cells = self.cells
        yes, no = probabilities
        if not self.squared:
            return -log_score(cells.successes, cells.trials, yes, no).sum()
        # The factor makes the loss agree with the likelihood's near p = 1/2.
        return 2 * jnp.sum((cells.trials * yes - cells.successes) ** 2 / jnp.where(cells.trials > 0, cells.trials, 1))


@pytree
class Local:
    """The loss near a point. Its gradient is minus the sum of `leverage` times the residuals."""

    value: Scalar
    gradient: Point
    information: Float[Array, "q q"]
    drift: Scalar
    leverage: Leverage
    by_run: Float[Array, "rows q"]  # each field run's part of the gradient


@jax.jit
def loss_at(comparison: Comparison, point: Point) -> Scalar:
    return comparison.loss(comparison.probabilities(point))


@jax.jit
def linearise(comparison: Comparison, point: Point) -> Local:
    jacobian, both = jax.jacfwd(lambda x: (comparison.probabilities(x),) * 2, has_aux=True)(point)
    cells = comparison.cells
    yes, no = both
    slope = jacobian[0]
    leverage = 4 * slope if comparison.squared else slope / jnp.maximum(yes * no, 1e-300)[..., None]
    by_run = jnp.einsum("ntsq,nts->nq", leverage, (cells.trials - cells.successes) * yes - cells.successes * no)
    information = jnp.einsum("ntsq,nts,ntsp->qp", leverage, cells.trials, slope)
    return Local(
        value=comparison.loss(both),
        gradient=by_run.sum(axis=0),
        information=information,
        drift=jnp.zeros(()),
        leverage=leverage,
        by_run=by_run,
    )


def response_weight(latent: Latent) -> Float[Array, "rows steps pasts"]:
    """E[p(1 − p)]: a response's variance given p, and also the mean slope of p in the logit."""
    mean, variance = moments(latent.mean, latent.variance)
    return jnp.maximum(mean * (1 - mean) - variance, 0.0)


def _on_logits(latent: Latent, cells: Cells, leverage: Leverage) -> Leverage:
    return leverage * (cells.trials * response_weight(latent))[..., None]


@jax.jit
def surface_noise(emulator: Emulator, points: Points, cells: Cells, leverage: Leverage) -> Float[Array, "q q"]:
    """The covariance that a fitted surface's errors give the loss's gradient."""
    latent = gaussian_latent(emulator, points, cells.lags, cells.trials.shape[1])
    return jnp.add(*error_covariance(emulator, points, cells.lags, latent, _on_logits(latent, cells, leverage), True))


@jax.jit
def emulator_noise(
    comparison: Comparison, point: Point, leverage: Leverage
) -> tuple[Leverage, Float[Array, "q q"], Float[Array, "q q"]]:
    """The gradient's derivative in each logit, and the two parts of the `error_covariance` that follows.

    With a series effect, an error also moves what each series learns of its intercept.
    """
    cells = comparison.cells
    latent = comparison.latent(point)
    if latent.series is None:
        directions = _on_logits(latent, cells, leverage)
    else:
        pull_back = jax.vjp(lambda mean: comparison.at_logits(latent, mean)[0], latent.mean)[1]
        (directions,) = jax.vmap(pull_back, 3, 3)(leverage * cells.trials[..., None])
    at = comparison.emulator, comparison.points(point), cells.lags, latent
    return directions, *error_covariance(*at, directions, comparison.same_z)


@jax.jit
def response_noise(comparison: Comparison, point: Point, leverage: Leverage) -> Float[Array, "q q"]:
    """The covariance that the field responses' own randomness gives the gradient."""
    latent = comparison.latent(point)
    variance = response_weight(latent) if latent.series is None else comparison.at_logits(latent, latent.mean).prod(0)
    return jnp.einsum("ntsq,nts,ntsp->qp", leverage, comparison.cells.trials * variance, leverage)
