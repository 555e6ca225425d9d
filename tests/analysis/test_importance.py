"""The parts of a posterior that run on the host, against quadrature and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from jbgp._analysis.calibration.discrepancy import Discrepancy
from jbgp._analysis.calibration.importance import Sample
from jbgp._analysis.calibration.misfit import Checked, find_misfit

SURFACES = 512


def sampled(log_likelihood, dimension, seed=0, most_rounds=64):
    sample = Sample(SURFACES, dimension, np.random.default_rng(seed))
    while sample.rounds < 3 or (sample.effective_size < SURFACES and sample.rounds < most_rounds):
        sample.weigh(log_likelihood(sample.propose(from_prior=sample.rounds == 0)))
    return sample, sample.points[sample.choose(2000)]


def bent_ridge(x, y):
    return stats.norm(0, 0.05).logpdf(y - x**2 + 1)


def unequal_modes(x, y):
    return stats.norm(0, 0.1).logpdf(np.abs(x - 0.2) - 1) + stats.norm(0.5, 0.1).logpdf(y)


@pytest.mark.parametrize("shape", [bent_ridge, unequal_modes])
def test_a_noisy_likelihood_gives_the_posterior_of_a_grid(shape):
    """Eight samples are pooled, so that a bias shows beside their Monte Carlo error."""
    noise = np.random.default_rng(8)
    found = [sampled(lambda points: shape(*points.T) + noise.normal(size=SURFACES), 2, seed) for seed in range(8)]
    draws = np.concatenate([own for _, own in found])
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 801)] * 2), axis=-1).reshape(-1, 2)
    weights = softmax(shape(*grid.T) - np.sum(grid**2, axis=1) / 2)
    mean = weights @ grid
    deviation = np.sqrt(weights @ (grid - mean) ** 2)
    assert all(sample.effective_size >= SURFACES for sample, _ in found)
    assert_allclose((draws.mean(axis=0) - mean) / deviation, 0, atol=0.1)
    assert_allclose(draws.std(axis=0), deviation, rtol=0.1)
    assert_allclose(np.mean(draws[:, 0] > 0.2), weights @ (grid[:, 0] > 0.2), atol=0.04)


@pytest.mark.parametrize("share", [0.0, 0.5, 0.95])
@pytest.mark.parametrize("evidence", [0.0, 30.0])
def test_the_surfaces_error_stays_in_the_posterior_however_unequal_their_evidence(share, evidence):
    moves, fits = np.random.default_rng(1).normal(size=(2, SURFACES))
    each = stats.norm(0.05 * share**0.5 * moves, 0.05 * (1 - share) ** 0.5)
    sample, draws = sampled(lambda points: each.logpdf(points[:, 0]) + evidence * fits, 1)
    assert_allclose(draws.std(), 0.05, rtol=0.2)
    assert_allclose(sample.share_of_surfaces(sample.points), share, atol=0.15)


def test_a_discrepancy_is_integrated_out_without_bias():
    """The likelihood is far from normal in the offsets, and the prior's own draws give the integral."""
    generator = np.random.default_rng(0)
    prior = Discrepancy.over(np.linspace(-0.5, 0.5, 4)[:, None], [0], 0.5)

    def log_likelihoods(offsets):
        return stats.poisson(3 * np.exp(offsets)).logpmf([1, 4, 6, 9])

    shapes = generator.normal(size=(400_000, prior.features.shape[1])) @ prior.features.T
    plain = log_likelihoods(0.5 * generator.normal(size=(len(shapes), 1)) + 0.8 * shapes).sum(axis=1)
    offsets, log_ratios = prior.propose(np.full(4000, 0.8), log_likelihoods, generator)
    found = log_likelihoods(offsets).sum(axis=1) + log_ratios
    assert_allclose(logsumexp(found, b=1 / len(found)), logsumexp(plain, b=1 / len(plain)), atol=0.03)
    assert found.std() < 0.5


def misfit_of(values, mean):
    mean = np.broadcast_to(mean, values.shape)
    return find_misfit(Checked(1.0 * values, np.ones(values.shape), mean, mean), lambda weights: 0.0)


@pytest.mark.parametrize("mean", [0.01, 0.5, 40.0])
@pytest.mark.parametrize("shape", [(1, 8), (1, 60), (30, 20)])
def test_right_forecasts_seldom_misfit(mean, shape):
    fields = np.random.default_rng(0).poisson(mean, (300, *shape))
    assert np.mean([misfit_of(field, mean).is_clear for field in fields]) <= 0.01


def test_a_misfit_names_its_steps_and_its_side():
    generator = np.random.default_rng(0)
    low = misfit_of(generator.poisson(np.where(np.arange(16) // 4 == 2, 20, 40), (3, 16)), 40.0)
    assert low.is_clear and low[1:4] == (8, 11, -1)
    wide = misfit_of(generator.normal(40, 13, (1, 60)).round(), 40.0)
    assert wide.is_clear and wide[1:4] == (0, 59, 0)
