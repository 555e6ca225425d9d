"""The engine's averages over unseen pasts, against sums over every path and against a large simulation."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from naive import summaries
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from jbgp._base.precision import float64
from jbgp._memory.memory import Memory
from jbgp._prediction.engine import averages
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.engine.dynamics import Dynamics
from jbgp._prediction.engine.loop import Turn, run_paths
from jbgp._response.binary import Binary
from jbgp._response.observed import Responses
from jbgp._response.poisson import Poisson
from jbgp._response.summaries import Averages, Spells
from jbgp._solvers.nystrom import _along_paths

GAP = np.nan


class Linear(Dynamics):
    """One input with no error, whose η is linear in the features of the past."""

    fresh = points = beta = None
    shape = None

    def __init__(self, memory, intercept, weights, surfaces):
        self.memory, self.intercept, self.weights, self.shape = memory, intercept, weights, (surfaces, 1)
        self.emulator = SimpleNamespace(field=SimpleNamespace(series_variance=None), extremes=(0.0, 1e3))

    def step(self, state, step):
        eta = self.intercept + self.memory.features(state) @ self.weights
        return jnp.broadcast_to(eta, (len(eta), *self.shape)), self.memory.response


def means_and_log_likelihood(memory, intercept, weights, series):
    series = np.array(series, float)[None, None]
    history = Responses(np.nan_to_num(series), 1.0 * ~np.isnan(series))
    rule = Plan(512, blind=False).rule(memory, history.steps)

    def read(step):
        return averages.expected(step).mean(), averages.log_evidence(step)[0]

    with float64():
        dynamics = Linear(memory, intercept, weights, 2 * rule.pairs)
        means, logs = map(
            np.array, jax.jit(lambda history: run_paths([Turn(dynamics, rule, history, read)])[0][0])(history)
        )
    return means, logs @ history.trials.ravel()


@pytest.mark.parametrize(
    ("initial", "series", "tolerance"),
    [(0, [GAP] * 11, 2e-3), (1, [GAP] * 11, 2e-3), (0, [0, 1, GAP, GAP, GAP, GAP, 1, 1, GAP, 0, 1], 5e-3)],
)
def test_groups_of_pasts_are_close_to_a_sum_over_every_path(initial, series, tolerance):
    weights = np.array([2.5, -3.0, -2.0, 1.0])
    paths = np.array(list(itertools.product((0, 1), repeat=len(series))))
    p = expit(np.array([summaries(path, initial) for path in paths]) @ weights - 0.5)
    chances = np.prod(np.where(paths, p, 1 - p), axis=1)
    agrees = np.isnan(series) | (paths == series)
    exact = [np.average(paths[:, t], weights=chances * agrees[:, :t].all(axis=1)) for t in range(len(series))]

    means, log_likelihood = means_and_log_likelihood(
        Memory(Binary(), 1, initial, None, Spells()), -0.5, weights, series
    )
    assert_allclose(means, exact, atol=tolerance)
    assert_allclose(log_likelihood, np.log(chances @ agrees.all(axis=1)), atol=0.01)


def test_fixed_paths_of_counts_score_a_series_with_gaps_as_a_large_particle_filter_does():
    weights, series = np.array([0.6, 0.5, -0.4]), [5, GAP, GAP, GAP, GAP, 19, 16, GAP, GAP, 12]
    generator = np.random.default_rng(0)
    last = recent = total = np.full(200_000, 3.0)
    expected_means, expected_log_likelihood = [], 0.0
    for step, count in enumerate(series):
        mean = np.exp(0.7 + weights @ np.log1p([last, recent, total / (step + 1)]))
        expected_means.append(mean.mean())
        last = generator.poisson(mean)
        if not np.isnan(count):
            chances = stats.poisson.pmf(count, mean)
            expected_log_likelihood += np.log(chances.mean())
            kept = generator.choice(len(mean), len(mean), p=chances / chances.sum())
            last, recent, total = np.full(len(mean), count), recent[kept], total[kept]
        recent, total = recent + 0.3 * (last - recent), total + last

    means, log_likelihood = means_and_log_likelihood(Memory(Poisson(), 1, 3, None, Averages()), 0.7, weights, series)
    assert_allclose(means, expected_means, rtol=0.02)
    assert_allclose(log_likelihood, expected_log_likelihood, atol=0.1)


def test_the_surface_along_paths_has_two_derivatives_in_every_argument():
    generator = np.random.default_rng(0)
    with float64():
        arguments = [jnp.asarray(generator.random(shape)) for shape in ((2, 3, 4), (5, 4), (2, 5), (3, 5))]
        check_grads(jax.jit(_along_paths), arguments, order=2)
