"""Each response for counts agrees with SciPy's distributions, for small counts and for those in the millions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from jbgp._base.precision import run
from jbgp._response.poisson import NegativeBinomial, Poisson
from jbgp._response.quantiles import quantiles_of_value
from jbgp._response.rounded import RoundedNormal

ONE = np.ones(())
UPPER = 3_000_000


class Rounded:
    """The count nearest to the one whose root, in half units, is normal."""

    def __init__(self, eta, deviation):
        self.normal = stats.norm(eta / 2 + 0.5**0.5, deviation / 2)

    def cdf(self, count):
        return np.where(count < 0, 0, np.where(count >= UPPER, 1, self.normal.cdf(np.sqrt(np.abs(count + 1)))))

    def pmf(self, count):
        return self.cdf(count) - self.cdf(count - 1)


def negative_binomial(size):
    return NegativeBinomial(spread=np.array(size)), lambda eta: stats.nbinom(size, size / (size + np.exp(eta)))


def rounded(spread):
    return RoundedNormal(2, 0.5, UPPER, spread=np.array(spread)), lambda eta: Rounded(eta, spread)


CASES = {
    "poisson": (Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "size 0.4": negative_binomial(0.4),
    "size 30": negative_binomial(30.0),
    "spread 0.3": rounded(0.3),
    "spread 3": rounded(3.0),
}
every_response = pytest.mark.parametrize(("response", "reference"), CASES.values(), ids=CASES)
MEANS = np.array([0.05, 0.8, 4.0, 15.0, 40.0, 2e6])


@every_response
@given(st.floats(-2, 14), st.floats(-2, 2))
def test_the_density_and_its_derivatives_are_the_references(response, reference, log_mean, shift):
    eta = response.link(np.exp(np.array(log_mean)))
    width = 1 / np.sqrt(response.score_and_weight(np.round(np.exp(log_mean)), ONE, eta)[1] + 1)
    amount_at = getattr(response, "amount_at", np.expm1)
    count = np.round(np.maximum(amount_at(response.level(np.exp(log_mean)) + shift * width), 0))
    down, here, up = (response.log_density(count, ONE, eta + step * width) for step in (-0.01, 0, 0.01))
    assert_allclose(np.exp(here), reference(eta).pmf(count), rtol=1e-6, atol=1e-14)
    score, weight = response.score_and_weight(count, ONE, eta)
    assert_allclose([score * width, weight * width**2], [(up - down) / 0.02, (2 * here - up - down) / 1e-4], atol=2e-3)


def test_a_huge_size_gives_the_poisson_density():
    counts = np.array([0.0, 1.0, 7.0, 1e6])
    eta = np.log(counts + 2)
    found = NegativeBinomial(spread=np.array(1e16)).log_density(counts, ONE, eta)
    assert_allclose(found, stats.poisson(counts + 2).logpmf(counts), atol=1e-8)


def test_the_limits_take_all_that_lies_beyond_them():
    response = RoundedNormal(2, 0.5, upper=4, spread=np.array(2.0))
    assert_allclose(np.exp(response.log_density(np.arange(5.0), ONE, np.array(1.5))).sum(), 1, rtol=1e-7)
    far = response.log_density(np.array([0.0, 4.0, 2.0]), ONE, np.array([-500.0, 500.0, 500.0]))
    assert_allclose(far[:2], 0, atol=1e-12)
    assert_allclose(far[2], -((500 - response.level(np.array(2.5))) ** 2) / 8, rtol=1e-3)


def _uses(response, counts, eta, variance, noise):
    draws = [response.from_noise(eta[:, None], noise, smooth) for smooth in (False, True)]
    parts = jax.tree.map(lambda part: (part + 0 * eta)[:, None], (response, 1.0, eta, variance))
    quantiles = quantiles_of_value(parts[0], jax.numpy.array([0.05, 0.5, 0.95]), *parts[1:])
    return response.evidence(counts, eta, variance).log_chance, response.moments(eta, variance), draws, quantiles


@every_response
def test_chances_moments_draws_and_quantiles_are_the_references(response, reference):
    eta, counts = response.link(MEANS), np.round(MEANS * [0, 3, 0.5, 1, 1.2, 1.001])
    variance = np.array([1.0, 0.5, 0.2, 0.1, 0.05, 1e-5])
    noise = stats.qmc.Sobol(2, rng=0).random(2**14)
    log_chance, moments, (exact, smooth), quantiles = run(_uses, response, counts, eta, variance, noise)

    nodes = eta + np.sqrt(variance) * special.ndtri((np.arange(4000) + 0.5) / 4000)[:, None]
    assert_allclose(log_chance, np.log(reference(nodes).pmf(counts).mean(axis=0)), atol=2e-3)
    for level, found in zip([0.05, 0.5, 0.95], quantiles.T, strict=True):
        below, at = (reference(nodes).cdf(found + shift).mean(axis=0) for shift in (-1, 0))
        assert np.all((below < level + 0.005) & (at > level - 0.005))

    assert np.all(exact == np.round(exact))
    for edge in np.quantile(exact, [0.1, 0.5, 0.9], axis=1, method="lower"):
        assert_allclose((exact <= edge[:, None]).mean(axis=1), reference(eta).cdf(edge), atol=0.004)
    assert_allclose(smooth.mean(axis=1), exact.mean(axis=1), rtol=0.01, atol=0.02)
    assert_allclose(smooth.std(axis=1), exact.std(axis=1), rtol=0.05, atol=0.08)

    support = np.arange(3000)[:, None, None]
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    chances = reference((eta + np.sqrt(variance) * scores[:, None])[:, :5]).pmf(support).mT @ weights / weights.sum()
    mean = np.sum(support[:, 0] * chances, axis=0)
    assert_allclose(moments.mean[:5], mean, rtol=0.02)
    assert_allclose((moments.variance + moments.noise)[:5], np.sum((support[:, 0] - mean) ** 2 * chances, 0), rtol=0.03)


@pytest.mark.parametrize("count", np.array([0, 1, 40, 5000], np.float32))
def test_a_count_keeps_its_weight_far_in_the_tail_in_float32(count):
    """There the density is nearly a normal one about the count, so the weight is nearly the noise's precision."""
    response = RoundedNormal(spread=np.float32(0.25))
    distance = np.array([10, 30, 300, 3000, 30_000] + [-10, -300, -30_000] * bool(count))
    eta = (response.level(count) + 1 + 0.25 * distance).astype(np.float32) - 2 * (distance < 0)
    score, weight = jax.jit(lambda eta: response.score_and_weight(count, np.ones(()), eta))(eta)
    assert_allclose(weight, 16, rtol=0.01)
    assert_allclose([score, weight], response.score_and_weight(count, np.ones(()), eta.astype(float)), rtol=1e-4)
