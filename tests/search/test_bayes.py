"""`method="bayes"`: the rule, the priors, and every use of the average."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import NaiveShifted, logit_normal
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit, softmax
from support import TESTS, X_NEW, error_covariance_at, make_data, make_series
from whole_model import beside_nuts

import jbgp
from jbgp._iteration.ensemble import Ensemble
from jbgp._model import read_model
from jbgp._search import results
from jbgp._search.average import standard_nodes, tempered_shares
from jbgp._storage.archive import as_stored, write_archive
from jbgp._storage.records import encode_model

HISTORY = np.random.default_rng(0).integers(0, 2, (4, 12)).astype(float)


def fit(X, Y, **options):
    return jbgp.fit(X, Y, ar_order=1, method="bayes", **options)


@pytest.fixture(scope="module")
def bayes(data):
    return fit(*data, box=(0, 1))


@pytest.fixture(scope="module")
def ensemble(bayes):
    return read_model(bayes).ensemble


@pytest.fixture(scope="module")
def naive_nodes(data, ensemble):
    return [NaiveShifted(*data, node.values) for node in ensemble.apart()]


def log_posterior(naive):
    """The restricted Laplace likelihood and the documented priors, as a density of the logs."""
    ratio = np.r_[naive.parameters["variance"] / 1.5, 1 / naive.parameters["theta"] / (10 / 2**1.5)]
    prior = np.log1p(ratio) ** 2 / 2 + [1, 2, 2] * np.log1p(1 / ratio)
    return naive.laplace() + np.linalg.slogdet(naive.C)[1] / 2 - prior.sum()


@given(st.integers(1, 40))
def test_the_standard_nodes_have_a_normals_moments(size):
    nodes = standard_nodes(np.ones(size, bool), max(size + 1, 8))
    assert_allclose(np.c_[nodes.mean(axis=0), nodes.T @ nodes / len(nodes)], np.eye(size, size + 1, 1), atol=1e-12)


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=12), st.floats(0, 1))
def test_draws_go_to_the_nodes_in_their_shares(sizes, start):
    shares = np.array(sizes) / np.sum(sizes)
    nodes = Ensemble(None, shares, 1.0).allot(500, start)
    assert_allclose(np.bincount(nodes, minlength=len(shares)) / 500, shares, atol=0.01)


@given(st.lists(st.floats(-500, 500), min_size=1, max_size=20))
def test_a_third_of_the_nodes_count_and_keep_their_order(log_ratios):
    shares = tempered_shares(np.sort(log_ratios))
    assert np.all(np.diff(shares) >= 0) and np.isclose(shares.sum(), 1) and 3 / (shares @ shares) >= len(shares)


def test_the_shares_are_the_naive_importance_weights(bayes, ensemble, naive_nodes):
    squares = np.sum(standard_nodes(np.ones(3, bool), 8) ** 2, axis=1)
    logs = np.log([[node.parameters["variance"], *1 / node.parameters["theta"]] for node in naive_nodes])
    of_tenth_roots = [log_posterior(node) for node in naive_nodes] - logs.sum(axis=1) / 10
    assert_allclose(ensemble.shares, softmax(of_tenth_roots + squares / 2), rtol=0.01)
    assert bayes.converged and "averaged over 8 values" in str(bayes.summary())


def test_predictions_and_coefficients_have_the_naive_mixtures_moments(bayes, ensemble, naive_nodes):
    def mixed(parts):
        means, covariances = map(np.array, zip(*parts, strict=True))
        mean, between = ensemble.shares @ means, np.cov(means.T, aweights=ensemble.shares, ddof=0)
        return mean, np.tensordot(ensemble.shares, covariances, 1) + between

    coef, covariance = mixed((node.coef, node.C) for node in naive_nodes)
    assert_allclose([bayes.coef, bayes.stderr], [coef, np.diag(covariance) ** 0.5], atol=2e-3)
    mean, covariance = mixed(node.latent(X_NEW, HISTORY) for node in naive_nodes)
    expected, found = logit_normal(mean, np.diag(covariance)), jbgp.predict(bayes, X_NEW, HISTORY)
    assert_allclose(found.mean.ravel(), expected[0], atol=3e-3)
    # The nodes' own variances enter through one factor, so each cell's is near the mixture's but not equal to it.
    assert_allclose(found.variance.ravel() ** 0.5, expected[1] ** 0.5, rtol=0.04)
    assert found.variance.mean() > 1.02 * jbgp.predict(central(bayes), X_NEW, HISTORY).variance.mean()
    directions = np.random.default_rng(1).random((4, 12, 1, 2))
    flat = directions.reshape(-1, 2)
    assert_allclose(error_covariance_at(bayes, HISTORY, directions), flat.T @ covariance @ flat, rtol=0.08)


def central(model):
    return jbgp.Model(dataclasses.replace(read_model(model), ensemble=None))


def test_nothing_depends_on_the_units(data, bayes):
    scale, shift = np.array([1e-5, 3e4]), np.array([2.0, -7e4])
    moved = fit(data[0] * scale + shift, data[1], box=np.c_[shift, shift + scale])
    found, expected = jbgp.predict(moved, X_NEW * scale + shift, HISTORY), jbgp.predict(bayes, X_NEW, HISTORY)
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], rtol=1e-6)
    assert_allclose(moved.theta, bayes.theta * scale**2, rtol=1e-6)


def test_the_scales_move_the_priors(data, bayes):
    assert fit(*data, box=(0, 1), prior_scales={"variance": 0.01}).variance < 0.8 * bayes.variance
    assert np.all(fit(*data, box=(0, 1), prior_scales={"theta": 100}).theta > 1.3 * bayes.theta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pql", "prior_scales": {"variance": 2}}, "no effect with method='pql'"),
        ({"method": "bayes", "prior_scales": {"nugget": 2}}, "'nugget', which this model lacks"),
        *(({"method": "bayes", "prior_scales": {"theta": bad}}, "not one factor") for bad in (0, np.nan, "2", [1, 2])),
    ],
)
def test_bad_scales_are_refused(data, options, message):
    with pytest.raises(ValueError, match=f"prior_scales.*{message}"):
        jbgp.fit(*data, **options)


def test_held_parameters_are_not_averaged_over(data):
    values = read_model(fit(*data, fixed={"theta": {"x0": 0.2}}, box=(0, 1))).ensemble.nodes.values
    assert_allclose(values["theta"][:, 0], 0.2)
    assert np.ptp(values["variance"]) > 0.1
    assert read_model(fit(*data, fixed={"variance": 1.0, "theta": 0.2})).ensemble is None


def test_nodes_that_do_not_settle_are_reported(data, monkeypatch):
    monkeypatch.setattr(results, "SETTLED_DRIFT", 0.0)
    with pytest.warns(jbgp.ConvergenceWarning):
        assert not fit(*data).converged


def test_nodes_that_lie_too_far_out_are_drawn_in(data, ensemble, monkeypatch):
    monkeypatch.setattr("jbgp._search.average.TOO_FAR", 0.0)
    nearer = read_model(fit(*data, box=(0, 1))).ensemble
    assert_allclose(*(np.ptp(np.log(e.nodes.values["variance"])) / k for e, k in ((nearer, 1), (ensemble, 2))))


@pytest.mark.parametrize(
    ("member", "value"),
    [("shares", np.ones(8)), ("3/approximation/shared", np.ones(9)), ("0/field/series_variance", np.ones(()))],
)
def test_a_damaged_ensemble_is_refused(tmp_path, bayes, member, value):
    header, arrays = encode_model(read_model(bayes))
    write_archive(tmp_path / "model", *as_stored(header, arrays | {f"ensemble/{member}": value}))
    with pytest.raises(ValueError, match=r"damaged \((its ensemble|approximation/shared|a node)"):
        jbgp.load(tmp_path / "model")


def test_it_comes_back_whole_from_a_file(tmp_path, bayes):
    jbgp.save(bayes, tmp_path / "model")
    loaded = jbgp.load(tmp_path / "model")
    assert jax.tree.structure(loaded) == jax.tree.structure(bayes)
    jax.tree.map(assert_array_equal, loaded, bayes)


def test_the_saved_fixture_still_opens():
    """It has Z₀, and a scaled prior."""
    folder = TESTS / "saved"
    model, expected = jbgp.load(folder / "bayes-v2.jbgp"), json.loads((folder / "expected-bayes-v2.json").read_text())
    found = jbgp.predict(model, X_NEW)
    assert_allclose([found.mean, found.variance], expected["moments"], rtol=1e-8)
    assert_allclose(model.stderr, expected["stderr"], rtol=1e-10)


@pytest.mark.slow
def test_condition_keeps_the_average_and_its_gradient(data, bayes):
    expected = jbgp.predict(bayes, X_NEW, HISTORY)
    found = jbgp.predict(jbgp.condition(bayes), X_NEW, HISTORY)
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], atol=5e-4)
    assert_allclose(jbgp.condition(bayes, bayes.parameters).stderr, central(bayes).stderr, rtol=1e-3)

    def spread(X):
        return jbgp.predict(jbgp.condition(bayes, X=X), X_NEW, HISTORY).variance.sum()

    direction = np.random.default_rng(0).normal(size=data[0].shape)
    with jax.enable_x64(True):
        slope = np.sum(np.asarray(jax.grad(spread)(data[0])) * direction)
    assert_allclose(slope, (spread(data[0] + 1e-5 * direction) - spread(data[0] - 1e-5 * direction)) / 2e-5, rtol=1e-4)
    single = jax.jit(lambda model, X: jbgp.predict(model, X, HISTORY).variance)(bayes, X_NEW)
    assert_allclose(single, expected.variance, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["persistent", "evolving"])
def test_paths_and_posterior_draws_are_averaged_too(effect):
    """The nodes are spread further apart, so that a path that ignored them would stand out."""
    X, Y = make_data(1, n=16, steps=6, replicates=4, persistent=1.5)
    fitted = read_model(jbgp.fit(X, Y, ar_order=2, method="bayes", **{effect: True}))
    nodes = fitted.ensemble.nodes
    apart = dataclasses.replace(nodes, shared=nodes.shared + 3 * (nodes.shared - nodes.shared.mean(axis=0)) + 0.1)
    model = jbgp.Model(dataclasses.replace(fitted, ensemble=Ensemble(apart, fitted.ensemble.shares, np.array(1.5))))
    history = HISTORY[:, :6]
    expected, paths = jbgp.predict(model, X_NEW, history), jbgp.emulate(model, X_NEW, 0, 8000, history=history)
    assert np.abs(expected.variance / jbgp.predict(central(model), X_NEW, history).variance).mean() > 1.3
    assert np.abs(paths.p.mean(axis=0) - expected.mean).mean() < 0.01
    assert_allclose(paths.p.var(axis=0).mean(), expected.variance.mean(), rtol=0.08)
    if effect == "persistent":
        sampled = jbgp.predict(model, X_NEW, history, posterior=jbgp.sample_posterior(model, 0))
        assert np.abs(sampled.mean - expected.mean).mean() < 0.02
        assert_allclose(sampled.variance.mean(), expected.variance.mean(), rtol=0.12)


@pytest.mark.slow
def test_a_new_series_has_the_mean_of_the_intercepts_variance():
    """With so few series that mean lies well above the mode."""
    X, generator = np.linspace(0, 1, 6), np.random.default_rng(0)
    Y = make_series(generator, np.zeros((6, 30)), 1.5, 0.0)
    model = jbgp.fit(X, Y, mean="constant", series_effect=True, fixed={"variance": 0}, method="bayes")
    grid = np.geomspace(0.02, 50, 30)
    fits = [
        NaiveShifted(X[:, None], Y, model.parameters | {"series_variance": v}, 0, regressors=lambda x: ()) for v in grid
    ]
    prior = np.log1p(grid / 1.5) ** 2 / 2 + np.log1p(1.5 / grid)
    mean = softmax([f.laplace() + np.log(f.C[0, 0]) / 2 for f in fits] - prior) @ grid
    lower, upper = logit(jbgp.predict(model, [0.5], steps=1).interval())
    found = ((upper - lower).item() / 3.92) ** 2 - model.stderr[0] ** 2
    assert abs(found - mean) < 0.5 * (mean - model.series_variance)
    assert_allclose(logit(jbgp.emulate(model, [0.5], 0, 20_000, 1).p).std(), (upper - lower).item() / 3.92, rtol=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_it_agrees_with_nuts_on_the_whole_model():
    found = beside_nuts(0, draws=1500)
    # Laplace's method leaves the logits' standard deviations about 5% short.
    assert max(found["mean"], found["coef"]) < 0.15 and 0.91 < found["mass"] < 0.97
    assert_allclose([found["deviation"], found["stderr"]], 1, atol=0.1)
