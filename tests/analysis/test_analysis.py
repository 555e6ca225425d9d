"""Selection, scores, cross-validation, checks, sensitivity and designs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist
from support import X_NEW, make_data

import jbgp
from jbgp._response.domains.bits import Bits
from jbgp.design import maximin_latin_hypercube, orthogonal_latin_hypercube


def test_wald_tests(model):
    assert_allclose(jbgp.wald_test(model, "lag1").p_value, model.summary().coefficients["p"][-1])
    coef = model.coef[1:3]
    statistic = coef @ np.linalg.solve(model.coef_covariance[1:3, 1:3], coef)
    assert_allclose(jbgp.wald_test(model, ["x0", "x1"]), (statistic, 2, stats.chi2.sf(statistic, 2)))


@pytest.mark.slow
def test_backward_elimination_keeps_real_terms_and_every_input_in_the_kernel():
    X, Y = make_data(replicates=6)
    model, dropped = jbgp.backward_eliminate(jbgp.fit(X, Y, ar_order=2), level=0.001, keep=["x0", "x1"])
    assert dropped["term"].tolist() == ["lag2"] and dropped["p"][0] > 0.001
    assert_allclose(model.coef, jbgp.fit(X, Y, ar_order=1).coef)
    smaller = jbgp.drop_terms(model, "x0")
    assert smaller.coef_names == ("intercept", "x1", "lag1") and smaller.theta[0] < 1


@pytest.mark.slow
def test_lag_orders_are_compared_on_the_same_cells():
    X, Y = make_data(replicates=6, missing=0.15)
    table = jbgp.compare_lags(jbgp.fit(X, Y, ar_order=1), (0, 1, 2))
    assert np.argmin(table["bic"]) == 1
    assert 0 <= table["log_likelihood"][2] - table["log_likelihood"][1] < 4


@pytest.mark.quick
def test_scores_by_hand():
    found = jbgp.scores([1, 0, np.nan, 0], [0.8, 0.4, 0.9, 0.6])
    spherical = (0.8 / 0.68**0.5 + 1 / 0.52**0.5) / 3
    assert_allclose(list(found.values()), [-0.56 / 3, spherical, np.log(0.8 * 0.6 * 0.4) / 3, 1 / 3])
    assert list(found) == ["brier", "spherical", "logarithmic", "zero_one"]
    assert jbgp.rmspe([0.1, 0.5], [0.4, 0.1]) == pytest.approx(0.125**0.5)
    with pytest.raises(ValueError, match=r"\(2,\).*\(2, 1\)"):
        jbgp.rmspe([0.1, 0.5], [[0.4], [0.1]])


@pytest.mark.slow
def test_cross_validation_equals_fitting_without_the_fold(data):
    X, Y = np.vstack([data[0], data[0][:4]]), np.vstack([data[1], data[1][4:8]])
    found = jbgp.cross_validate(jbgp.fit(X, Y, ar_order=1), 0, folds=4)
    assert_array_equal(found.fold[-4:], found.fold[:4])
    out = found.fold == 2
    expected = jbgp.predict(jbgp.fit(X[~out], Y[~out], ar_order=1), X[out], Y[out]).mean
    assert_allclose(found.p[out], expected, atol=1e-3)
    assert_allclose(found.scores["brier"][2], jbgp.scores(Y[out], expected)["brier"], atol=1e-4)


def test_series_statistics_by_hand():
    series = np.array([[1, 1, 0, 0, 0, 1, np.nan, 1], [0, 1, 1, 1, 1, 0, 1, 0]])
    found = Bits().statistics(series, ~np.isnan(series))
    assert_allclose(list(found.values()), [3 / 5, 4 / 7, 6 / 4, 9 / 5, 3.5, 1.0, 1.5, 2.5, 5 / 3, 0.5])


@pytest.mark.slow
def test_the_predictive_check_finds_memory_that_the_model_lacks():
    X, Y = make_data(replicates=6, memory=1.5, deviation=0.6)
    wrong, right = (jbgp.predictive_check(jbgp.fit(X, Y, ar_order=order), 0) for order in (0, 1))
    assert wrong["p"].min() < 0.01 and right["p"].min() > 0.05


@pytest.fixture(scope="module")
def polynomial():
    """p = 0.5 + 0.3 a + 0.2 b + 0.6 a b for centred inputs a, b and c, from nearly exact counts."""
    X = maximin_latin_hypercube(0, 150, 3)
    a, b, _ = (X - 0.5).T
    return jbgp.fit(X, np.round(1e5 * (0.5 + 0.3 * a + 0.2 * b + 0.6 * a * b)), trials=1e5, box=(0, 1))


def test_sobol_indices_match_known_values(polynomial):
    a, b, both = 0.09 / 12, 0.04 / 12, 0.36 / 144
    table = jbgp.sobol_indices(polynomial, 0)
    assert_allclose(table["first_order"], np.array([a, b, 0]) / (a + b + both), atol=0.005)
    assert_allclose(table["total"], np.array([a + both, b + both, 0]) / (a + b + both), atol=0.005)


def test_main_effects_match_known_curves(polynomial):
    table = jbgp.main_effects(polynomial)
    assert_allclose(table["probability"], 0.5 + np.repeat([0.3, 0.2, 0], 21) * (table["value"] - 0.5), atol=2e-3)


def test_the_memory_effect_is_a_difference_of_predictions(model):
    after = [jbgp.predict(model, X_NEW, np.full((4, 6), lag)).mean[:, 5] for lag in (0, 1)]
    assert_allclose(jbgp.memory_effect(model, X_NEW, step=5), after[1] - after[0])
    each = [jbgp.memory_effect(model, X_NEW, step=step) for step in (0, 11)]
    assert not np.allclose(*each)
    assert_allclose(jax.jit(jbgp.memory_effect)(model, X_NEW), jbgp.memory_effect(model, X_NEW), atol=1e-5)


def test_next_inputs_go_where_there_are_no_runs_and_spread_out():
    X, Y = make_data(n=80, replicates=20)
    keep = X[:, 0] < 0.6
    model = jbgp.fit(X[keep], Y[keep], box=(0, 1))
    chosen = jbgp.next_inputs(model, 3)
    assert chosen[:, 0].min() > 0.6 and pdist(chosen).min() > 0.15
    pool = np.random.default_rng(0).random((50, 2))
    assert_array_equal(
        jbgp.next_inputs(model, candidates=pool)[0], pool[jbgp.predict(model, pool).variance.mean(1).argmax()]
    )


def test_designs_are_latin_hypercubes_with_their_promised_property():
    maximin, orthogonal = maximin_latin_hypercube(0, 25, 4), orthogonal_latin_hypercube(0, 25, [[2, 3]] * 4) - 2
    for design in (maximin, orthogonal):
        assert_array_equal(np.sort(np.floor(25 * design), axis=0).T, np.tile(np.arange(25), (4, 1)))
    assert pdist(maximin).min() > max(
        pdist(stats.qmc.LatinHypercube(4, rng=seed).random(25)).min() for seed in range(200)
    )
    assert all(len(np.unique(np.floor(5 * orthogonal[:, [i, j]]), axis=0)) == 25 for i in range(4) for j in range(i))
    with pytest.raises(ValueError, match=r"runs=60.*\[25, 49, 121\]"):
        orthogonal_latin_hypercube(0, 60, 6)
