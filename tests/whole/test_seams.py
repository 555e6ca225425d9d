"""Responses and memories that jbgp does not know work with no change elsewhere. Each is one class.

The naive model that they are compared with shares no code with them, or with jbgp: it has its own densities, its own
loops over a series, and dense matrices.
"""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from naive import power_exponential
from numpy.testing import assert_allclose
from scipy import special, stats
from support import X_NEW, slopes

import jbgp
from jbgp._base.precision import has_tracer, namespace
from jbgp._memory.interface import Memory
from jbgp._record import options
from jbgp._response.interface import Response


class OfTwo(Response):
    """How many of two tries succeed. Its link, the complementary log-log, is not the canonical one."""

    possible_values = "0, 1, 2"
    mean_range = (0.0, 2.0)
    outcome_count = 3

    def accepts(self, values):
        return np.isin(values, [0, 1, 2])

    def log_density(self, successes, trials, eta):
        xp = namespace(successes, eta)
        rate = xp.exp(xp.minimum(eta, 30.0))
        return successes * xp.log(-xp.expm1(-rate)) - (2 * trials - successes) * rate + xp.log(2.0) * (successes == 1)

    def mean(self, eta):
        return -2 * namespace(eta).expm1(-namespace(eta).exp(eta))

    def link(self, mean):
        return namespace(mean).log(-namespace(mean).log1p(-mean / 2))

    def draw(self, key, eta):
        return (jax.random.uniform(key, (2, *eta.shape)) < self.mean(eta) / 2).sum(axis=0).astype(eta.dtype)


class Quiet(Memory):
    """How long a series has been at 0, up to two steps. It lists its states, and has an offset."""

    names = ("quiet",)
    start = property(lambda self: np.zeros(1))
    states = property(lambda self: np.arange(3.0)[:, None])

    def advance(self, state, response):
        return namespace(state, response).minimum(state + 1, 2) * (response[..., None] == 0)

    def features(self, state):
        return state / 2

    def offset(self, past):
        return -0.6 * past[..., 0] ** 2


class Poisson(Response):
    """A count, whose outcomes cannot be listed."""

    possible_values = "counts"
    mean_range = (0.0, np.inf)

    def accepts(self, values):
        return (values >= 0) & (values % 1 == 0)

    def log_density(self, successes, trials, eta):
        gammaln = jax.scipy.special.gammaln if has_tracer(successes) else special.gammaln
        return successes * eta - trials * self.mean(eta) - gammaln(successes + 1.0)

    def mean(self, eta):
        return namespace(eta).exp(eta)

    def link(self, mean):
        return namespace(mean).log(mean)

    def draw(self, key, eta):
        return jax.random.poisson(key, self.mean(eta)).astype(eta.dtype)


class RunningMean(Memory):
    """The mean of the whole past, whose states cannot be listed. A state is the total and the number of steps."""

    names = ("level",)
    start = property(lambda self: np.zeros(2))

    def advance(self, state, response):
        return namespace(state, response).stack([state[..., 0] + response, state[..., 1] + 1], axis=-1)

    def features(self, state):
        return state[..., :1] / (1 + state[..., :1] + state[..., 1:])


@dataclasses.dataclass
class Toy:
    response: type
    memory: type
    distribution: object  # of a response, from η
    feature: object  # from the responses so far, along the last axis
    offset: object  # from the feature


def _quiet(earlier):
    last_two = np.pad(earlier, [(0, 0)] * (earlier.ndim - 1) + [(2, 0)], constant_values=1)[..., -2:] == 0
    return last_two[..., 1] * (1 + last_two[..., 0]) / 2


LISTED = Toy(OfTwo, Quiet, lambda eta: stats.binom(2, -np.expm1(-np.exp(eta))), _quiet, lambda f: -0.6 * f**2)
ENDLESS = Toy(
    Poisson,
    RunningMean,
    lambda eta: stats.poisson(np.exp(eta)),
    lambda earlier: earlier.sum(axis=-1) / (1 + earlier.sum(axis=-1) + earlier.shape[-1]),
    lambda f: 0 * f,
)
THETA = np.array([0.3, 0.6])
STEPS = 5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def simulate(toy, generator, level, memory_effect):
    """Series along the last axis of `level`, which is η but for the past."""
    Y = np.zeros(level.shape)
    for step in range(level.shape[-1]):
        feature = toy.feature(Y[..., :step])
        eta = level[..., step] + memory_effect * feature + toy.offset(feature)
        Y[..., step] = toy.distribution(eta).rvs(random_state=generator)
    return Y


class NaiveToy:
    """Laplace's method on every usable response at once."""

    def __init__(self, toy, X, Y, values):
        self.toy, self.variance, self.coef = toy, values["variance"], values["coef"]
        cells = [cell for cell in np.ndindex(Y.shape) if not np.isnan(Y[cell[:2]][: cell[2] + 1]).any()]
        self.x, self.t = X[[row for row, _, _ in cells]], np.array([step for _, _, step in cells])
        y, feature = np.array([(Y[cell], toy.feature(Y[cell[:2]][: cell[2]])) for cell in cells]).T
        self.D = np.column_stack([np.ones(len(y)), self.x, feature])
        K = self.variance * power_exponential(self.x, self.x, THETA) * (self.t[:, None] == self.t)
        z = np.zeros(len(y))
        for _ in range(12):
            eta = toy.offset(feature) + self.D @ self.coef + z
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
        feature = self.toy.feature(np.array(earlier, float))
        terms = np.r_[1, x, feature]
        variance += (terms + change) @ self.coef_covariance @ (terms + change)
        return self.toy.distribution(self.toy.offset(feature) + terms @ self.coef + mean + np.sqrt(variance) * NODES)

    def probability(self, x, series):
        return np.prod([self.next_response(x, series[:t]).pmf(y) @ WEIGHTS for t, y in enumerate(series)])

    def predict(self, x, earlier):
        """The mean and variance of the next mean response, summed over every way to fill the gaps."""
        filled = list(itertools.product(*([0, 1, 2] if np.isnan(y) else [y] for y in earlier)))
        means = np.array([self.next_response(x, series).mean() for series in filled])
        shares = [self.probability(x, series) for series in filled]
        first, second = (np.average(means**power @ WEIGHTS, weights=shares) for power in (1, 2))
        return first, second - first**2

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
    """Each toy's one line in the options."""
    with pytest.MonkeyPatch.context() as patch:
        for toy in (LISTED, ENDLESS):
            patch.setitem(options.RESPONSES, toy.response.__name__, toy.response)
            patch.setitem(options.MEMORIES, toy.memory.__name__, toy.memory)
        yield


def fit_toy(toy, X, Y, **more):
    more = {"response": toy.response.__name__, "memory": toy.memory.__name__} | more
    return jbgp.fit(X, Y, ar_order=1, box=(0, 1), **{"method": "laplace", "fixed": {"theta": THETA}} | more)


def make_case(toy):
    """With replicates, and a few missing cells, after which a series' state is not known."""
    generator = np.random.default_rng(0)
    X = generator.random((16, 2))
    z = generator.multivariate_normal(np.zeros(16), 0.5 * power_exponential(X, X, THETA), STEPS).T
    Y = simulate(toy, generator, np.repeat((-0.6 + X @ [0.8, -0.5])[:, None, None] + z[:, None], 3, axis=1), 0.5)
    Y[[1, 7, 9], [0, 2, 1], [1, 3, 2]] = np.nan
    return Case(toy, X, Y, fit_toy(toy, X, Y))


@pytest.fixture(scope="module")
def listed_case(listed):
    return make_case(LISTED)


@pytest.fixture(scope="module")
def endless_case(listed):
    return make_case(ENDLESS)


@pytest.fixture(params=["listed_case", pytest.param("endless_case", marks=pytest.mark.slow)])
def case(request):
    return request.getfixturevalue(request.param)


HISTORY = np.array([[0, 0, 0, 2, 1], [1, 0, 2, 0, 0], [2, 1, 0, 0, 1], [0, 1, 1, 0, 2.0]])
GAPPED = np.where([[0, 1, 0, 0, 0], [1, 1, 0, 1, 0], [0, 0, 1, 1, 0], [1, 0, 0, 0, 0]], np.nan, HISTORY)


def assert_predicts(case, history):
    expected = [
        [case.best.predict(x, series[:t]) for t in range(STEPS)] for x, series in zip(X_NEW, history, strict=True)
    ]
    prediction = jbgp.predict(case.model, X_NEW, history)
    assert_allclose(np.stack([prediction.mean, prediction.variance], axis=-1), expected, rtol=2e-4)
    return prediction


def test_the_fit_ends_at_the_maximum_of_the_naive_likelihood(case):
    model = case.model
    assert model.coef_names == ("intercept", "x0", "x1", *case.toy.memory.names)
    assert_allclose(model.log_likelihood, case.best.log_likelihood, atol=1e-4)
    assert_allclose(model.coef_covariance, case.best.coef_covariance, atol=1e-5)
    best = {"variance": np.array(model.variance), "coef": model.coef}
    assert max(slopes(lambda values: case.naive(values).log_likelihood, best, 1e-3).values()) < 0.01


def test_predictions_after_a_whole_history_are_the_naive_ones(case):
    prediction = assert_predicts(case, HISTORY)
    at_nodes = case.best.next_response(X_NEW[1], HISTORY[1, :3]).mean()
    assert_allclose(prediction.quantile(stats.norm.cdf(NODES[32]))[1, 3], at_nodes[32], rtol=1e-4)
    expected = sum(np.log(case.best.probability(x, series)) for x, series in zip(X_NEW, HISTORY, strict=True))
    assert_allclose(jbgp.log_likelihood(case.model, X_NEW, HISTORY), expected, atol=1e-3)


def test_filtering_sums_over_every_way_to_fill_the_gaps(listed_case):
    assert_predicts(listed_case, GAPPED)


def test_emulated_paths_have_the_naive_moments(case):
    draws = 20_000
    ours = jbgp.emulate(case.model, X_NEW[:1], 0, draws).y[:, 0]
    theirs = case.best.paths(X_NEW[0], np.random.default_rng(0), draws)
    for statistic in (lambda y: y, lambda y: y == 0, lambda y: y[:, 1:] * (y[:, :-1] == 0)):
        stderr = np.sqrt((statistic(ours).var(axis=0) + statistic(theirs).var(axis=0)) / draws)
        assert np.all(np.abs(statistic(ours).mean(axis=0) - statistic(theirs).mean(axis=0)) < 4 * stderr)


@pytest.mark.slow
def test_a_later_response_informs_the_gap_before_it(listed_case):
    """Each surface draws the gap given the history. The naive model does so by rejection, on nearly one surface."""
    history = np.array([[0, np.nan, 2, 2, 2]])
    paths = jbgp.emulate(listed_case.model, X_NEW[:1], 0, 40_000, history=history)
    assert np.all(paths.y[:, 0, [0, 2, 3, 4]] == [0, 2, 2, 2])
    weights = np.array([listed_case.best.probability(X_NEW[0], [0, y, 2, 2, 2]) for y in range(3)])
    unconditional = np.array([listed_case.best.probability(X_NEW[0], [0, y]) for y in range(3)])
    found = np.bincount(paths.y[:, 0, 1].astype(int)) / 40_000
    assert_allclose(found, weights / weights.sum(), atol=0.015)
    assert np.abs(found - unconditional / unconditional.sum()).max() > 0.02


@pytest.mark.slow
def test_a_curve_is_the_mean_of_the_naive_paths(listed_case):
    curve = jbgp.predict_curve(listed_case.model, X_NEW[:1])
    expected = listed_case.best.paths(X_NEW[0], np.random.default_rng(0), 100_000).mean(axis=0)
    assert_allclose(curve.mean[0], expected, atol=0.015)
    assert_allclose(curve.quantile((np.arange(200) + 0.5) / 200).mean(axis=0)[0], expected, atol=0.015)


@pytest.mark.slow
def test_it_is_sampled_summarised_saved_and_refitted(case, tmp_path):
    model = case.model
    assert case.toy.memory.names[0] in repr(model.summary())
    jbgp.save(model, tmp_path / "model")
    expected = jbgp.predict(model, X_NEW, HISTORY).mean
    assert_allclose(jbgp.predict(jbgp.load(tmp_path / "model"), X_NEW, HISTORY).mean, expected, rtol=1e-12)
    assert_allclose(jbgp.refit(model).coef, model.coef, atol=5e-3)
    whole = jbgp.condition(model, X=case.X, Y=np.nan_to_num(case.Y), append=False)
    sampled = jbgp.predict(whole, X_NEW, HISTORY, posterior=jbgp.sample_posterior(whole, 0, sample_coef=True))
    assert_allclose(sampled.mean, jbgp.predict(whole, X_NEW, HISTORY).mean, rtol=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
def test_calibration_ends_at_the_maximum_of_the_naive_likelihood(case):
    def naive_loss(value):
        return -sum(
            np.log(case.best.probability(np.r_[value, x[1]], y)) for x, y in zip(X_NEW[:3], HISTORY, strict=False)
        )

    found = jbgp.calibrate(case.model, X_NEW[:3, 1:], HISTORY[:3], [0])
    assert_allclose(found.losses[0], naive_loss(found.estimate), atol=1e-3)
    assert found.losses[0] < min(map(naive_loss, np.linspace(0, 1, 11))) + 1e-3


@pytest.mark.slow
def test_what_needs_a_list_of_states_is_refused_without_one(endless_case):
    with pytest.raises(ValueError, match=r"history is absent.*endlessly many pasts.*jbgp\.emulate"):
        jbgp.predict(endless_case.model, X_NEW, GAPPED)


def test_a_response_checks_its_own_values(listed_case):
    with pytest.raises(ValueError, match="history must hold 0, 1, 2 or NaN, but has 3 in row 0, at column 3"):
        jbgp.predict(listed_case.model, X_NEW, HISTORY + 1)
