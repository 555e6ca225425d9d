"""A response, or summaries of the past, that jbgp does not know work with no change elsewhere. Each is one class.

The counts here go the way that the shipped ones go, through the engine, and the two outcomes through the exact sum. The
naive model shares no code with them, or with jbgp: it has its own densities, its own loops, and dense matrices.
"""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from naive import power_exponential
from numpy.testing import assert_allclose
from scipy import stats
from support import X_NEW, make_population, slopes

import jbgp
from jbgp._base.arithmetic import smooth_step
from jbgp._base.precision import namespace, special_functions
from jbgp._model import read_model
from jbgp._record import options
from jbgp._response.domains.bits import Bits
from jbgp._response.domains.counts import Counts
from jbgp._response.interface import Response
from jbgp._response.rounded import RoundedNormal
from jbgp._response.summaries import Summaries


class OfTwo(Response):
    """How many of two tries succeed. Its link, the complementary log-log, is not the canonical one."""

    domain = Counts((0.0, 2.0))
    noise_size = 2

    def log_density(self, totals, trials, eta):
        xp = namespace(totals, eta)
        rate = xp.exp(xp.minimum(eta, 30.0))
        return totals * xp.log(-xp.expm1(-rate)) - (2 * trials - totals) * rate + xp.log(2.0) * (totals == 1)

    def mean(self, eta):
        return -2 * namespace(eta).expm1(-namespace(eta).exp(eta))

    def link(self, mean):
        return namespace(mean).log(-namespace(mean).log1p(-mean / 2.6))

    def from_noise(self, eta, uniforms, smooth):
        chance = self.mean(eta)[..., None] / 2
        excess = chance - uniforms[..., :2]
        return jnp.sum(smooth_step(excess, chance * (1 - chance) / 4 + 1e-9) if smooth else 1.0 * (excess > 0), axis=-1)


class Probit(Response):
    domain = Bits()

    def log_density(self, totals, trials, eta):
        log_ndtr = special_functions(totals, trials, eta).log_ndtr
        return totals * log_ndtr(eta) + (trials - totals) * log_ndtr(-eta)

    def mean(self, eta):
        return special_functions(eta).ndtr(eta)

    def link(self, mean):
        return special_functions(mean).ndtri(mean)

    def first_eta(self, totals):
        return 0 * totals

    def from_noise(self, eta, uniforms, smooth):
        return 1.0 * (uniforms[..., 0] < self.mean(eta))


class Total(Summaries):
    names = {"total": "the total so far"}  # noqa: RUF012
    input_strength = 0.02

    def start(self, before):
        return np.zeros(1)

    def advance(self, sums, last, value):
        return sums + value[..., None]

    def features(self, sums, level):
        return level(sums / 10)


class Totalled(Counts):
    summaries = Total()


class Rounded(RoundedNormal):
    domain = Totalled()


@dataclasses.dataclass
class Toy:
    response: type
    distribution: object  # of a response, from η
    outcomes: int
    tolerance: float  # of an average over gaps


def last_of(earlier):
    return earlier[..., -1] if earlier.shape[-1] else np.zeros(earlier.shape[:-1])


COUNT = Toy(OfTwo, lambda eta: stats.binom(2, -np.expm1(-np.exp(eta))), 3, 0.03)
BINARY = Toy(Probit, lambda eta: stats.bernoulli(stats.norm.cdf(eta)), 2, 2e-4)
THETA = np.array([0.3, 0.6])
STEPS = 5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def simulate(toy, generator, level, memory_effect):
    """Series along the last axis of `level`, which is η but for the past."""
    Y = np.zeros(level.shape)
    for step in range(level.shape[-1]):
        feature = last_of(Y[..., :step])
        eta = level[..., step] + memory_effect * feature
        Y[..., step] = toy.distribution(eta).rvs(random_state=generator)
    return Y


class NaiveToy:
    """Laplace's method on every usable response at once."""

    def __init__(self, toy, X, Y, values):
        self.toy, self.variance, self.coef = toy, values["variance"], values["coef"]
        cells = [cell for cell in np.ndindex(Y.shape) if not np.isnan(Y[cell[:2]][: cell[2] + 1][-2:]).any()]
        self.x, self.t = X[[row for row, _, _ in cells]], np.array([step for _, _, step in cells])
        y, feature = np.array([(Y[cell], last_of(Y[cell[:2]][: cell[2]])) for cell in cells]).T
        self.D = np.column_stack([np.ones(len(y)), self.x, feature])
        K = self.variance * power_exponential(self.x, self.x, THETA) * (self.t[:, None] == self.t)
        z = np.zeros(len(y))
        for _ in range(12):
            eta = self.D @ self.coef + z
            down, here, up = (toy.distribution(eta + change).logpmf(y) for change in (-1e-3, 0, 1e-3))
            score, w = (up - down) / 2e-3, (2 * here - up - down) / 1e-6
            self.Q = np.linalg.inv(K + np.diag(1 / w))
            self.alpha = self.Q @ (z + score / w)
            z = K @ self.alpha
        self.log_likelihood = (
            here.sum() - self.alpha @ z / 2 - np.linalg.slogdet(np.eye(len(y)) + w[:, None] * K)[1] / 2
        )
        self.coef_covariance = np.linalg.inv(self.D.T @ self.Q @ self.D)

    def transient(self, x, step):
        """The mean of Z_t at one input, its change with the coefficients, and its variance given those."""
        k = self.variance * power_exponential(x[None], self.x, THETA)[0] * (self.t == step)
        return k @ self.alpha, -k @ self.Q @ self.D, self.variance - k @ self.Q @ k

    def next_response(self, x, earlier):
        """Its distribution at each quadrature node of η."""
        mean, change, variance = self.transient(x, len(earlier))
        feature = last_of(np.array(earlier, float))
        terms = np.r_[1, x, feature]
        variance += (terms + change) @ self.coef_covariance @ (terms + change)
        return self.toy.distribution(terms @ self.coef + mean + np.sqrt(variance) * NODES)

    def probability(self, x, series):
        return np.prod([self.next_response(x, series[:t]).pmf(y) @ WEIGHTS for t, y in enumerate(series)])

    def predict(self, x, earlier):
        """The mean of the next response, summed over every way to fill the gaps."""
        filled = list(itertools.product(*(range(self.toy.outcomes) if np.isnan(y) else [y] for y in earlier)))
        means = np.array([self.next_response(x, series).mean() for series in filled])
        shares = [self.probability(x, series) for series in filled]
        return np.average(means @ WEIGHTS, weights=shares)

    def log_likelihood_of(self, x, series):
        filled = itertools.product(*(range(self.toy.outcomes) if np.isnan(y) else [y] for y in series))
        return np.log(sum(self.probability(x, own) for own in filled))

    def paths(self, x, generator, draws):
        errors = generator.multivariate_normal(np.zeros(len(self.coef)), self.coef_covariance, draws)
        coef, level = self.coef + errors, np.zeros((draws, STEPS))
        for step in range(STEPS):
            mean, change, variance = self.transient(x, step)
            level[:, step] = coef[:, :3] @ np.r_[1, x] + generator.normal(mean + errors @ change, np.sqrt(variance))
        return simulate(self.toy, generator, level, coef[:, 3])


@dataclasses.dataclass
class Case:
    toy: Toy
    X: np.ndarray
    Y: np.ndarray
    model: jbgp.Model

    def naive(self, values):
        return NaiveToy(self.toy, self.X, self.Y, values)

    @functools.cached_property
    def best(self):
        return self.naive({"variance": self.model.variance, "coef": self.model.coef})


@pytest.fixture(scope="module", autouse=True)
def listed():
    """Each response's one line in the options."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in (OfTwo, Probit, Rounded):
            patch.setitem(options.RESPONSES, kind.__name__, kind)
        yield


@pytest.fixture(scope="module", params=[COUNT, pytest.param(BINARY, marks=pytest.mark.slow)], ids=["count", "binary"])
def case(request, listed):
    """With replicates, and a few missing cells."""
    toy = request.param
    generator = np.random.default_rng(0)
    X = generator.random((16, 2))
    z = generator.multivariate_normal(np.zeros(16), 0.5 * power_exponential(X, X, THETA), STEPS).T
    Y = simulate(toy, generator, np.repeat((-0.6 + X @ [0.8, -0.5])[:, None, None] + z[:, None], 3, axis=1), 0.5)
    Y[[1, 7, 9], [0, 2, 1], [1, 3, 2]] = np.nan
    settings = {"response": toy.response.__name__, "method": "laplace", "fixed": {"theta": THETA}}
    return Case(toy, X, Y, jbgp.fit(X, Y, ar_order=1, box=(0, 1), **settings))


def history_of(case, gaps=False):
    history = np.array([[0, 0, 0, 2, 1], [1, 0, 2, 0, 0], [2, 1, 0, 0, 1], [0, 1, 1, 0, 2.0]])
    is_missing = gaps * np.array([[0, 1, 0, 0, 0], [1, 1, 0, 1, 0], [0, 0, 1, 1, 0], [1, 0, 0, 0, 0]])
    return np.where(is_missing, np.nan, np.minimum(history, case.toy.outcomes - 1))


def test_the_fit_ends_at_the_maximum_of_the_naive_likelihood(case):
    model = case.model
    assert_allclose(model.log_likelihood, case.best.log_likelihood, atol=1e-4)
    assert_allclose(model.coef_covariance, case.best.coef_covariance, atol=1e-5)
    best = {"variance": np.array(model.variance), "coef": model.coef}
    assert max(slopes(lambda values: case.naive(values).log_likelihood, best, 1e-3).values()) < 0.01


@pytest.mark.parametrize("gaps", [False, True])
def test_predictions_and_likelihoods_sum_over_every_way_to_fill_the_gaps(case, gaps):
    history = history_of(case, gaps)
    tolerance = case.toy.tolerance if gaps else 2e-4
    rows = list(zip(X_NEW, history, strict=True))
    expected = [[case.best.predict(x, series[:t]) for t in range(STEPS)] for x, series in rows]
    assert_allclose(jbgp.predict(case.model, X_NEW, history).mean, expected, atol=tolerance)
    expected = sum(case.best.log_likelihood_of(x, series) for x, series in rows)
    assert_allclose(jbgp.log_likelihood(case.model, X_NEW, history), expected, atol=5 * tolerance)


def test_emulated_paths_have_the_naive_moments(case):
    draws = 20_000
    ours = jbgp.emulate(case.model, X_NEW[:1], 0, draws).y[:, 0]
    theirs = case.best.paths(X_NEW[0], np.random.default_rng(0), draws)
    for statistic in (lambda y: y, lambda y: y == 0, lambda y: y[:, 1:] * (y[:, :-1] == 0)):
        stderr = np.sqrt((statistic(ours).var(axis=0) + statistic(theirs).var(axis=0)) / draws)
        assert np.all(np.abs(statistic(ours).mean(axis=0) - statistic(theirs).mean(axis=0)) < 4 * stderr)


@pytest.mark.slow
def test_a_later_response_informs_the_gap_before_it(case):
    """Each surface draws the gap given the history. The naive model does so by rejection, on nearly one surface."""
    top = case.toy.outcomes - 1
    values = {"variance": case.model.variance, "coef": np.append(case.model.coef[:3], 0.8)}  # A strong memory.
    model, naive = jbgp.condition(case.model, values), NaiveToy(case.toy, case.X, case.Y, values)
    paths = jbgp.emulate(model, X_NEW[:1], 0, 20_000, history=[[0, np.nan, top, top, top]])
    assert np.all(paths.y[:, 0, [0, 2, 3, 4]] == [0, top, top, top])
    weights = np.array([naive.probability(X_NEW[0], [0, y, top, top, top]) for y in range(top + 1)])
    unconditional = np.array([naive.probability(X_NEW[0], [0, y]) for y in range(top + 1)])
    found = np.bincount(paths.y[:, 0, 1].astype(int)) / 20_000
    assert_allclose(found, weights / weights.sum(), atol=0.015)
    assert np.abs(found - unconditional / unconditional.sum()).max() > 0.02


@pytest.mark.slow
def test_a_curve_is_the_mean_of_the_naive_paths(case):
    curve = jbgp.predict_curve(case.model, X_NEW[:1])
    expected = case.best.paths(X_NEW[0], np.random.default_rng(0), 100_000).mean(axis=0)
    assert_allclose(curve.mean[0], expected, atol=0.015)


@pytest.mark.slow
def test_it_is_sampled_summarised_saved_and_refitted(case, tmp_path):
    model = case.model
    history = history_of(case)
    assert "lag1" in repr(model.summary())
    jbgp.save(model, tmp_path / "model")
    expected = jbgp.predict(model, X_NEW, history).mean
    assert_allclose(jbgp.predict(jbgp.load(tmp_path / "model"), X_NEW, history).mean, expected, rtol=1e-12)
    assert_allclose(jbgp.refit(model).coef, model.coef, atol=5e-3)
    sampled = jbgp.predict(model, X_NEW, history, posterior=jbgp.sample_posterior(model, 0, sample_coef=True))
    assert_allclose(sampled.mean, expected, rtol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
@pytest.mark.parametrize("gaps", [False, True])
def test_calibration_ends_at_the_maximum_of_the_naive_likelihood(case, gaps):
    history = history_of(case, gaps)[:3]
    tolerance = 10 * case.toy.tolerance if gaps else 1e-3

    def naive_loss(value):
        return -sum(case.best.log_likelihood_of(np.r_[value, x[1]], y) for x, y in zip(X_NEW, history, strict=False))

    found = jbgp.calibrate(case.model, X_NEW[:3, 1:], history, [0])
    assert_allclose(found.losses[0], naive_loss(found.estimate), atol=tolerance)
    assert naive_loss(found.estimate) < min(map(naive_loss, np.linspace(0, 1, 11))) + tolerance


def test_a_response_checks_its_own_values(case):
    with pytest.raises(ValueError, match=r"history must hold .* or NaN, but has \d in row 0, at column 3"):
        jbgp.predict(case.model, X_NEW, history_of(case) + 1)


@pytest.mark.slow
def test_other_summaries_are_fitted_and_carried_along_paths():
    generator = np.random.default_rng(0)
    X = generator.random((60, 2))
    Y = make_population(generator, X)
    model = jbgp.fit_emulator(X, Y, response="Rounded")
    fitted = read_model(model)
    totals = fitted.spec.response.amount_at(fitted.training.cells.past[:, fitted.training.site, 0, 1].T)
    assert_allclose(10 * totals, Y.cumsum(axis=1) - Y, atol=1e-6)
    assert "history_theta[total]" in model.summary().parameters["parameter"]
    paths = jbgp.emulate(model, X_NEW[:2], 0, 4000).y
    assert np.all(np.abs(jbgp.predict_curve(model, X_NEW[:2]).mean - paths.mean(axis=0)) < 0.1 * paths.std(axis=0))
