"""A test for differences between series that no smooth function of the inputs explains.

Each series gives one noisy level. A fit's own GPs cannot judge these: it may lack Z₀, or have made Z₀ rough enough to
pass for noise. So a GP of the test's own is fitted to the levels, with and without independent noise, and short ranges
are penalised in both.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.arithmetic import nonsingular
from jbgp._base.precision import run
from jbgp._base.programs import runs_once
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import place_in_site
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._kernels.correlation import differences
from jbgp._record.fitted import Fitted
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

_MOST_SERIES = 256
_LEAST_SERIES = 8
_LEAST_Z = 2.0
_LEAST_GAIN = 3.3  # of the score test, and then in penalised log-likelihood
_LEAST_WEIGHT = 1e-3
_COEFFICIENT_VARIANCE = 100  # A prior this vague all but removes the mean from the levels.


@dataclasses.dataclass(frozen=True)
class _Sample:
    """Some of the series. The η of each is its `offset` plus a level of its own."""

    totals: Float[Array, "S T"]
    trials: Float[Array, "S T"]
    offset: Float[Array, "S T"]
    level: Float[Array, " S"]
    terms: Float[Array, "S m"]
    squares: Float[Array, "d S S"]  # of the differences between their inputs
    of_steps: Float[Array, " S"]  # the variance that Z_t and a nugget give a level
    response: Response

    def working(self, level: Float[Array, " S"]) -> tuple[Float[Array, " S"], Float[Array, " S"]]:
        """Give the levels after one Newton step from these, and their variances."""
        score, weights = self.response.score_and_weight(self.totals, self.trials, self.offset + level[:, None])
        weight = np.maximum(weights.sum(axis=1), _LEAST_WEIGHT)
        return level + score.sum(axis=1) / weight, 1 / weight + self.of_steps

    @property
    def mean_covariance(self) -> Float[Array, "S S"]:
        """The covariance that unknown coefficients give the levels."""
        return _COEFFICIENT_VARIANCE * self.terms @ self.terms.T


@runs_once
def _of_the_past(training: Training, field: Field, v: Float[Array, " R"]) -> PerCell:
    """Give how much of the effects is due to each cell's past, and not to its input or its step."""
    cells = training.locations
    after_zeros = dataclasses.replace(cells, past=0 * cells.past)
    return jnp.broadcast_to(field.features(cells) @ v - field.features(after_zeros) @ v, training.cells.trials.shape)


def _chosen(training: Training, used: Responses) -> tuple[Int[np.ndarray, " S"], Int[np.ndarray, " S"]]:
    """Choose the rows and replicates to test: a few series each, at sites that are spread over the design."""
    rows, replicates = np.nonzero(np.count_nonzero(used.trials, axis=2) > 1)
    site = training.site[rows]
    kept = np.flatnonzero(place_in_site(site) < max(4, _MOST_SERIES // len(training.sites)))
    groups = np.unique(site[kept])
    wanted = len(groups) * _MOST_SERIES // max(len(kept), 1)
    kept = kept[np.isin(site[kept], groups[even_subset(len(groups), wanted)])]
    return rows[kept], replicates[kept]


def _sample(fitted: Fitted) -> _Sample | None:
    """Split the fitted η of the chosen series into a level and the rest; or give None if they are too few to test."""
    training = fitted.training
    fit = fitted.approximation
    used = training.memory.usable(training.responses)
    rows, replicates = _chosen(training, used)
    if len(rows) < _LEAST_SERIES:
        return None
    site = training.site[rows]
    inputs = training.sites[site]
    trials = used.trials[rows, replicates]
    series = jax.tree.map(lambda part: part[rows, replicates][:, None], training.responses)
    past = training.memory.pasts_along(series)[:, :, 0]
    covariates = training.scaling.of_covariates(training.covariates[rows])
    past = training.terms.with_drivers(past, covariates)

    def design_after(past: Float[Array, "S T L"]) -> Design:
        return training.terms.design(inputs[:, None], past, covariates, training.scaling)

    latent = fitted.eta - training.design.predictor(fit.beta)
    own_latent = latent[:, site, 0].T
    level = own_latent.mean(axis=1)
    if fit.field.varying:  # Each series reads the slot that has its own past, and its level leaves the past out.
        slot = (training.cells.past[:, site] == past.swapaxes(0, 1)[:, :, None]).all(axis=3).argmax(axis=2)
        own_latent = latent[np.arange(len(slot))[:, None], site, slot].T
        level = level - run(_of_the_past, training, fit.field, fit.shared[: fit.field.rank])[:, site, 0].mean(axis=0)
    return _Sample(
        totals=used.totals[rows, replicates],
        trials=trials,
        offset=design_after(past).predictor(fit.beta, own_latent - level[:, None]),
        level=level,
        terms=design_after(0 * past).matrix.mean(axis=1),
        squares=np.square(differences(inputs, inputs, fit.field.transient.process.levels)),
        of_steps=(fitted.parameters["variance"] + fit.field.nugget) / np.count_nonzero(trials, axis=1),
        response=training.terms.response_at(training.fitted_noise, inputs[:, None], training.locations.steps, past),
    )


def _score(sample: _Sample) -> float:
    """Give the z value for noise beyond the mean alone.

    Its variance is empirical, since levels may be far from normal.
    """
    level, variance = sample.working(sample.level)
    precision = np.linalg.inv(nonsingular(np.diag(variance) + sample.mean_covariance))
    excess = (precision @ level) ** 2 - np.diag(precision)
    return float(excess.sum() / np.sqrt(np.sum(excess**2) + 1e-12))


class _Smooth(NamedTuple):
    """A GP fitted to the levels."""

    loss: float  # minus the penalised log-likelihood
    logs: Float[Array, " p"]  # of the noise's variance, the GP's variance, and each input's strength
    levels: Float[Array, " S"]  # without the noise


def _smooth(sample: _Sample, at: Float[Array, " S"], start: Float[Array, " p"], noisy: bool) -> _Smooth:
    """Fit a GP to the working levels `at` these, with independent noise if it is `noisy`."""
    from scipy.optimize import minimize

    level, variance = sample.working(at)
    of_mean = sample.mean_covariance

    def covariances(logs: Float[Array, " p"]) -> tuple[Float[Array, "S S"], Float[Array, "S S"]]:
        smooth = np.exp(logs[1] - np.tensordot(np.exp(logs[2:]), sample.squares, 1))
        return smooth, nonsingular(smooth + of_mean + np.diag(variance + noisy * np.exp(logs[0])))

    def loss_and_gradient(logs: Float[Array, " p"]) -> tuple[float, Float[Array, " p"]]:
        smooth, whole = covariances(logs)
        strength = np.exp(logs[2:])
        inverse = np.linalg.inv(whole)
        alpha = inverse @ level
        loss = (level @ alpha + np.linalg.slogdet(whole)[1]) / 2 + np.log1p(strength).sum()
        in_covariance = (inverse - np.outer(alpha, alpha)) / 2
        in_noise = noisy * np.exp(logs[0]) * np.trace(in_covariance)
        in_strengths = strength / (1 + strength) - strength * np.tensordot(sample.squares, in_covariance * smooth, 2)
        return loss, np.r_[in_noise, np.vdot(in_covariance, smooth), in_strengths]

    limits = [(-7.0, 5.0)] * 2 + [(-5.0, 12.0)] * len(sample.squares)
    found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=limits, options={"ftol": 1e-4})
    smooth, whole = covariances(found.x)
    return _Smooth(found.fun, found.x, (smooth + of_mean) @ np.linalg.solve(whole, level))


def series_differ(fitted: Fitted) -> bool:
    """Say whether the levels clearly need noise beside a smooth GP. A cheap score test clears most data first."""
    sample = _sample(fitted)
    if sample is None or _score(sample) < _LEAST_Z:
        return False
    first = _smooth(sample, sample.level, np.zeros(2 + len(sample.squares)), noisy=True)
    with_noise = _smooth(sample, first.levels, first.logs, noisy=True)
    without_noise = _smooth(sample, first.levels, np.maximum(with_noise.logs, -2.0), noisy=False)
    return without_noise.loss - with_noise.loss > _LEAST_GAIN


def series_notes(fitted: Fitted) -> list[str]:
    """Recommend `series_effect=True` if the series differ.

    A series that can be absorbed has one event at most, which says nothing of its own level. A model of the whole past
    learns that level from the share of 1s.
    """
    options = fitted.options
    if fitted.spec.series_effect or fitted.training.memory.past_is_constant or options.memory == "history":
        return []
    if not series_differ(fitted):
        return []
    return [
        "Series differ from each other by more than a smooth function of the inputs explains. This model mistakes "
        "that for memory, and its standard errors are too small. Fit again with series_effect=True."
    ]
