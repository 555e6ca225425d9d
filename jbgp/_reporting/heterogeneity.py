"""A test for differences between series that no smooth function of the inputs explains.

Each series gives one noisy level. A fit's own GPs cannot judge these: it may lack Z₀, or have made Z₀ rough enough to
pass for noise. So a GP of the test's own is fitted to the levels, with and without independent noise, and short ranges
are penalised in both.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from jbgp._base.precision import run
from jbgp._base.subsets import even_subset
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import lagged, place_in_site, usable
from jbgp._data.responses import Responses
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._kernels.correlation import differences
from jbgp._record.fitted import Fitted

_MOST_SERIES = 256
_LEAST_SERIES = 8
_LEAST_Z = 2.0
_LEAST_GAIN = 3.3  # of the score test, and then in penalised log-likelihood
_LEAST_WEIGHT = 1e-3


@dataclasses.dataclass(frozen=True)
class _Sample:
    """Some series, whose logits are `offset` plus a level each."""

    successes: Float[Array, "S T"]
    trials: Float[Array, "S T"]
    offset: Float[Array, "S T"]
    level: Float[Array, " S"]
    terms: Float[Array, "S m"]
    squares: Float[Array, "d S S"]  # of the differences between their inputs
    of_steps: Float[Array, " S"]  # the variance that Z_t and a nugget give a level

    def working(self, level: Float[Array, " S"]) -> tuple[Float[Array, " S"], Float[Array, " S"]]:
        """The levels after one Newton step, and their variances."""
        p = expit(self.offset + level[:, None])
        weight = np.maximum(np.sum(self.trials * p * (1 - p), axis=1), _LEAST_WEIGHT)
        return level + np.sum(self.successes - self.trials * p, axis=1) / weight, 1 / weight + self.of_steps


@jax.jit
def _of_the_past(training: Training, field: Field, v: Float[Array, " R"]) -> PerCell:
    """How much of the effects is due to each cell's lags."""
    cells = training.locations
    own, after_zeros = (field.features(at) @ v for at in (cells, dataclasses.replace(cells, lags=0 * cells.lags)))
    return jnp.broadcast_to(own - after_zeros, training.cells.trials.shape)


def _chosen(training: Training, used: Responses) -> tuple[Int[np.ndarray, " S"], Int[np.ndarray, " S"]]:
    """The rows and replicates of a few series each at sites spread over the design."""
    rows, replicates = np.nonzero(np.count_nonzero(used.trials, axis=2) > 1)
    site = training.site[rows]
    kept = np.flatnonzero(place_in_site(site) < max(4, _MOST_SERIES // len(training.sites)))
    groups = np.unique(site[kept])
    wanted = len(groups) * _MOST_SERIES // max(len(kept), 1)
    kept = kept[np.isin(site[kept], groups[even_subset(len(groups), wanted)])]
    return rows[kept], replicates[kept]


def _sample(fitted: Fitted) -> _Sample | None:
    training = fitted.training
    fit = fitted.approximation
    past = fitted.training.terms.past
    used = usable(training.responses, past)
    rows, replicates = _chosen(training, used)
    if len(rows) < _LEAST_SERIES:
        return None
    site = training.site[rows]
    trials = used.trials[rows, replicates]
    latent = fitted.logit - training.design @ fit.beta
    lags = lagged(training.responses.successes[rows, replicates], training.cells.lags.shape[-1], past.before)
    covariates = training.scaling.of_covariates(training.covariates[rows])
    terms, lagless = (
        training.terms.design(training.sites[site, None], own, covariates, training.scaling) for own in (lags, 0 * lags)
    )
    own = latent[:, site, 0].T
    level = latent[:, site, 0]
    if fit.field.varying:
        slot = (training.cells.lags[:, site] == lags.swapaxes(0, 1)[:, :, None]).all(axis=3).argmax(axis=2)
        own = latent[np.arange(len(slot))[:, None], site, slot].T
        level = level - run(_of_the_past, training, fit.field, fit.shared[: fit.field.rank])[:, site, 0]
    inputs = training.sites[site]
    each_step = fitted.parameters["variance"] + fit.field.nugget
    return _Sample(
        successes=used.successes[rows, replicates],
        trials=trials,
        offset=terms @ fit.beta + own - level.mean(axis=0)[:, None],
        level=level.mean(axis=0),
        terms=lagless.mean(axis=1),
        squares=np.square(differences(inputs, inputs, fit.field.transient.process.levels)),
        of_steps=each_step / np.count_nonzero(trials, axis=1),
    )


def _score(sample: _Sample) -> float:
    """The z value for noise beyond the mean alone, with an empirical variance, since levels may be far from normal."""
    level, variance = sample.working(sample.level)
    precision = np.linalg.inv(np.diag(variance) + 100 * sample.terms @ sample.terms.T)
    excess = (precision @ level) ** 2 - np.diag(precision)
    return float(excess.sum() / np.sqrt(np.sum(excess**2) + 1e-12))


def _smooth(
    sample: _Sample, at: Float[Array, " S"], start: Float[Array, " p"], noisy: bool
) -> tuple[float, Float[Array, " p"], Float[Array, " S"]]:
    """The least penalised deviance / 2, the logs of the noise, variance and strengths there, and the smooth part."""
    from scipy.optimize import minimize

    level, variance = sample.working(at)
    mean = 100 * sample.terms @ sample.terms.T

    def covariances(logs: Float[Array, " p"]) -> tuple[Float[Array, "S S"], Float[Array, "S S"]]:
        smooth = np.exp(logs[1] - np.tensordot(np.exp(logs[2:]), sample.squares, 1))
        return smooth, smooth + mean + np.diag(variance + noisy * np.exp(logs[0]))

    def objective(logs: Float[Array, " p"]) -> tuple[float, Float[Array, " p"]]:
        smooth, whole = covariances(logs)
        strength = np.exp(logs[2:])
        inverse = np.linalg.inv(whole)
        alpha = inverse @ level
        slope = (inverse - np.outer(alpha, alpha)) / 2
        in_ranges = strength / (1 + strength) - strength * np.tensordot(sample.squares, slope * smooth, 2)
        value = (level @ alpha + np.linalg.slogdet(whole)[1]) / 2 + np.log1p(strength).sum()
        return value, np.r_[noisy * np.exp(logs[0]) * np.trace(slope), np.vdot(slope, smooth), in_ranges]

    limits = [(-7.0, 5.0)] * 2 + [(-5.0, 12.0)] * len(sample.squares)
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options={"ftol": 1e-4})
    smooth, whole = covariances(found.x)
    return found.fun, found.x, (smooth + mean) @ np.linalg.solve(whole, level)


def series_differ(fitted: Fitted) -> bool:
    sample = _sample(fitted)
    if sample is None or _score(sample) < _LEAST_Z:
        return False
    _, logs, level = _smooth(sample, sample.level, np.zeros(2 + len(sample.squares)), noisy=True)
    with_noise, logs, _ = _smooth(sample, level, logs, noisy=True)
    return _smooth(sample, level, np.maximum(logs, -2.0), noisy=False)[0] - with_noise > _LEAST_GAIN


def series_notes(fitted: Fitted) -> list[str]:
    """A series that can be absorbed has one event at most, which says nothing of its own level."""
    if fitted.options.series_effect or fitted.options.absorbing is not None or not series_differ(fitted):
        return []
    return [
        "Series differ from each other by more than a smooth function of the inputs explains. This model mistakes "
        "that for memory, and its standard errors are too small. Fit again with series_effect=True."
    ]
