"""The distributions of counts and real values, in every form that the data can choose, against SciPy and sums."""

import dataclasses

import jax
import numpy as np
import pytest
from naive import normal_means
from numpy.testing import assert_allclose
from scipy import stats

from jbgp._base.precision import run
from jbgp._iteration.spread import _fit_and_slopes
from jbgp._response.observed import Responses
from jbgp._response.real import Real
from jbgp._response.rounded import RoundedNormal
from jbgp._response.shape import Shape

ETA = np.array(1.5)
NOISES = {
    "normal": {},
    "skewed": {"tail": np.array(-0.5), "lean": np.array(1.0)},
    "hurdle": {"zero": np.array(0.4), "hurdle": True},
}
COUNTS = {
    "plain": RoundedNormal(2, 0.5, 60),
    "rising": RoundedNormal(2, 0.5, 45, direction=1, base=np.array(40.0)),
    "falling": RoundedNormal(2, 0.5, direction=-1, base=np.array(4.0)),
}
REALS = {
    "identity": (Real(centre=-7.0, unit=0.5), np.linspace(-30, 30, 20001)),
    "root": (Real("root", 1, shift=1e-3, centre=5.0, unit=0.1), np.linspace(1, 120, 20001)),
    "logarithm": (Real("logarithm", 1, shift=1e-15, centre=-20.0, unit=0.1), np.geomspace(1e-11, 1e-6, 20001)),
    "logit": (Real("logit", 2, shift=1e-6, unit=0.25), np.linspace(1e-5, 1 - 1e-5, 20001)),
    "rising": (
        Real("logarithm", 1, shift=1e-9, unit=0.1, direction=1, base=np.array(9.0)),
        np.linspace(9.01, 60, 20001),
    ),
}


def draws_of(response):
    uniforms = stats.qmc.Sobol(2, seed=0).random(2**15)
    return run(lambda own, eta, noise: own.from_noise(eta, noise, smooth=False), response, ETA, uniforms)


def moments_of(response):
    found = run(lambda own, eta: own.moments(eta, 0 * eta), response, ETA)
    return found.mean, found.noise


@pytest.mark.parametrize(("tail", "lean"), [(0.02, 0.0), (0.4, 0.9), (1.0, -0.5)])
def test_a_shape_is_johnsons_distribution_made_standard(tail, lean):
    shape = Shape(np.array(tail), np.array(lean))
    reference = stats.johnsonsu(-np.arctanh(lean) / tail, 1 / tail)
    scores = np.linspace(-4, 4, 9)
    noise = (reference.ppf(stats.norm.cdf(scores)) - reference.mean()) / reference.std()
    assert_allclose(shape.noise(scores), noise, atol=1e-8)
    found, slope = shape.score(noise)
    assert_allclose(found, scores, atol=1e-8)
    assert_allclose(
        stats.norm.pdf(found) * slope, reference.pdf(reference.ppf(stats.norm.cdf(scores))) * reference.std()
    )


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("kind", COUNTS)
def test_a_counts_chances_draws_and_moments_agree(kind, noise):
    response = dataclasses.replace(COUNTS[kind], spread=np.array(1.2), **NOISES[noise])
    values = {"plain": np.arange(61.0), "rising": np.arange(40.0, 46), "falling": np.arange(5.0)}[kind]
    chances = np.exp(response.log_density(values, np.ones(()), ETA))
    assert_allclose(chances.sum(), 1)
    assert_allclose(np.mean(draws_of(response)[:, None] == values, axis=0), chances, atol=1e-3)
    mean = chances @ values
    assert_allclose(moments_of(response), [mean, chances @ (values - mean) ** 2], rtol=0.02)


@pytest.mark.parametrize("noise", ["normal", "skewed"])
@pytest.mark.parametrize("kind", REALS)
def test_a_real_values_density_draws_and_moments_agree(kind, noise):
    response, values = REALS[kind]
    response = dataclasses.replace(response, spread=np.array(1.2), **NOISES[noise])
    density = np.exp(response.log_density(values, np.ones(()), ETA))
    assert_allclose(np.trapezoid(density, values), 1, atol=1e-4)
    draws = draws_of(response)
    at_most = np.cumsum(density * np.gradient(values))
    assert_allclose(np.searchsorted(np.sort(draws), values) / len(draws), at_most, atol=0.01)
    mean = np.trapezoid(density * values, values)
    assert_allclose(moments_of(response), [mean, np.trapezoid(density * (values - mean) ** 2, values)], rtol=0.02)


def test_a_real_values_score_and_weight_are_a_normals():
    response = Real(centre=3.0, unit=0.5, spread=np.array(0.199))
    score, weight = response.score_and_weight(np.array([2.0, 4.0]), np.ones(2), ETA)
    assert_allclose(score, (np.array([-2.0, 2.0]) - ETA) / 0.04, rtol=1e-5)
    assert_allclose(weight, 25, rtol=1e-5)


@pytest.mark.parametrize("kind", REALS)
def test_a_density_has_a_finite_gradient_in_float32(kind):
    response, values = REALS[kind]
    response = jax.tree.map(np.float32, dataclasses.replace(response, spread=np.array(1.2), **NOISES["skewed"]))
    values = np.float32(values[::2000])
    assert np.isfinite(jax.grad(lambda eta: response.log_density(values, np.ones(()), eta).sum())(np.float32(1))).all()


def scaled(response, values):
    responses = Responses(values[:, None], np.ones_like(values)[:, None])
    return response.within_limits_of(responses).scaled_to(responses)


@pytest.mark.parametrize("seed", range(3))
def test_the_data_choose_the_scale_and_the_limits(seed):
    walks = np.random.default_rng(seed).normal(size=(50, 20)).cumsum(axis=1)
    cases = {
        ("identity", 0): [walks, 1e-9 * walks, 300 + walks, -np.exp(walks / 5)],
        ("logarithm", 1): [np.exp(walks), 1e-30 * np.exp(walks)],
        ("logit", 2): [1 / (1 + np.exp(-walks))],
    }
    for expected, every in cases.items():
        assert [(own.scale, own.bounds) for own in (scaled(Real(), values) for values in every)] == [expected] * len(
            every
        )


@pytest.mark.parametrize("seed", range(3))
def test_only_a_gap_above_0_makes_a_hurdle(seed):
    generator = np.random.default_rng(seed)
    shape = 100, 20
    is_event = generator.random(shape) < 0.1
    for response, values, expected in [
        (RoundedNormal(), is_event * generator.poisson(30, shape), True),
        (RoundedNormal(), ~is_event * generator.poisson(100, shape), True),
        (RoundedNormal(), generator.poisson(0.3, shape), False),
        (RoundedNormal(), generator.poisson(3, shape), False),
        (RoundedNormal(), generator.negative_binomial(0.3, 0.02, shape), False),
        (Real(), is_event * generator.normal(5, 1, shape), True),
        (Real(), is_event * generator.normal(0, 1, shape) + 3 * is_event * np.resize([1, -1], shape), True),
        (Real(), generator.normal(size=shape).round(1), False),
    ]:
        assert scaled(response, 1.0 * values).hurdle == expected


@pytest.mark.parametrize("variance", [[0.0, 0.0, 0.0], [0.0, 0.3, 0.8]], ids=["certain", "uncertain"])
def test_a_spread_is_fitted_to_the_expected_log_chance_and_its_slope(variance):
    response = COUNTS["plain"]
    counts = np.array([1.0, 4.0, 9.0])
    eta = np.array([0.5, 3.0, 6.0])
    log_spread = np.array([-0.2, 0.0, 0.4])

    def expected(log_spread):
        def log_chance(at):
            normal = stats.norm(at, np.exp(log_spread)[:, None])
            lower, upper = (response.level(counts[:, None] + half) for half in (-0.5, 0.5))
            from_below = normal.cdf(upper) - normal.cdf(lower)
            from_above = normal.sf(lower) - normal.sf(upper)
            return np.log(np.maximum(from_below, from_above))  # Far out in a tail, one of them rounds to 0.

        return normal_means(log_chance, eta, np.array(variance))

    cells = counts, np.ones(3), eta, np.array(variance), {"spread": log_spread}
    fit, slopes = run(_fit_and_slopes, response, *jax.tree.map(lambda part: part.reshape(1, 3, 1), cells))
    assert_allclose(fit.ravel(), expected(log_spread), rtol=1e-6)
    differences = expected(log_spread + 1e-5) - expected(log_spread - 1e-5)
    assert_allclose(slopes["spread"].ravel(), differences / 2e-5, rtol=1e-5)
