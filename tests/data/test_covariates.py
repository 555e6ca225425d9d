"""`covariates=`, and `from_long(covariates=)`."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import Naive
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_series

import jbgp

HELD = {"variance": 0.5, "theta": np.array([0.2, 0.5])}
GENERATOR = np.random.default_rng(0)
X = GENERATOR.random((16, 2))[[*range(16), 0, 0, 3, 7]]
GIVEN = {"dose": 50 + 10 * GENERATOR.random((20, 8)), "age": GENERATOR.random((20, 1)), "week": np.arange(8.0)[None]}
LOGIT = 0.2 * (GIVEN["dose"] - 55) + GIVEN["age"] - 0.2 * GIVEN["week"] + X[:, :1]
Y = make_series(GENERATOR, np.repeat(LOGIT[:, None], 3, axis=1), 0.0, 0.5)
Y[2, 1, 4] = np.nan
NEW = {"week": np.arange(10.0)[None], "dose": GIVEN["dose"][:4].repeat(2, axis=1)[:, :10], "age": GIVEN["age"][4:8]}
COMMON = {"dose": 55, "age": 0.5, "week": np.arange(8.0)}
HISTORY = GENERATOR.integers(0, 2, (4, 10)).astype(float)


def fit(Y=Y, covariates=GIVEN, **options):
    return jbgp.fit(X, Y, ar_order=1, covariates=covariates, fixed=HELD, **options)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_fit_and_prediction_are_the_naive_ones_though_duplicates_differ_in_them(model):
    naive = Naive(X, Y, HELD, covariates=list(GIVEN.values()))
    assert model.coef_names[-3:] == tuple(GIVEN)
    assert_allclose(model.coef, naive.coef, rtol=1e-4)
    assert_allclose(model.coef_covariance, naive.C, rtol=1e-3, atol=1e-6)
    prediction = jbgp.predict(model, X_NEW, HISTORY, covariates=NEW)
    expected = naive.predict(X_NEW, HISTORY, covariates=[NEW[name] for name in GIVEN])
    assert_allclose([prediction.mean, prediction.variance], expected, atol=2e-5)
    total = np.log(np.where(HISTORY == 1, expected[0], 1 - expected[0])).sum()
    assert_allclose(jbgp.log_likelihood(model, X_NEW, HISTORY, covariates=NEW), total, rtol=1e-4)


@pytest.mark.slow
@given(st.floats(-1e6, 1e6), st.floats(-4, 4), st.permutations(range(20)))
def test_neither_their_units_nor_the_order_of_labelled_rows_matter(model, shift, power, order):
    labels = [f"run {row}" for row in range(20)]
    dose = pd.DataFrame((GIVEN["dose"] + shift) * 10**power, index=labels).iloc[order]
    other = jbgp.fit(pd.DataFrame(X, index=labels), Y, ar_order=1, covariates=GIVEN | {"dose": dose}, fixed=HELD)
    assert_allclose(other.coef[1:] * [1, 1, 1, 10**power, 1, 1], model.coef[1:], rtol=1e-5)


@pytest.mark.slow
def test_curves_paths_and_draws_follow_them(model):
    curve = jbgp.predict_curve(model, X_NEW, 10, covariates=NEW).mean
    assert_allclose(jbgp.emulate(model, X_NEW, 0, 20_000, 10, covariates=NEW).y.mean(axis=0), curve, atol=0.015)
    posterior = jbgp.sample_posterior(model, 0, sample_coef=True)
    assert np.abs(jbgp.predict(model, X_NEW, steps=10, posterior=posterior, covariates=NEW).mean - curve).mean() < 0.02
    each = [jbgp.predict(model, X, Y[:, replicate], covariates=GIVEN).mean for replicate in range(3)]
    assert np.abs(posterior.p.mean(axis=(0, 1)) - np.mean(each, axis=0)).mean() < 0.015


@pytest.mark.slow
def test_they_are_differentiable_in_new_data_and_in_the_training_data(model):
    def score(new, old):
        refitted = jbgp.condition(model, covariates=GIVEN | {"age": old * GIVEN["age"] ** old})
        return jbgp.log_likelihood(refitted, X_NEW, HISTORY, covariates=NEW | {"dose": new * NEW["dose"]})

    with jax.enable_x64():
        found = jax.jit(jax.grad(score, (0, 1)))(1.0, 1.0)
    steps = [(score(1 + a, 1 + b) - score(1 - a, 1 - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    assert_allclose(found, steps, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
def test_the_analyses_take_them(model):
    effects = jbgp.main_effects(model, covariates=COMMON)["probability"]
    assert np.all(jbgp.main_effects(model, covariates=COMMON | {"dose": 60})["probability"] > effects)
    assert jbgp.sobol_indices(model, 0, covariates=COMMON, num_samples=64)["total"].max() > 0.3
    assert jbgp.next_inputs(model, 2, covariates=COMMON).shape == (2, 2)
    assert jbgp.memory_effect(model, X_NEW, covariates=NEW).shape == (4,)
    assert jbgp.predictive_check(model, 0, 100)["p"].min() > 0.01
    smaller = jbgp.drop_terms(model, list(GIVEN))
    assert_allclose(smaller.coef, fit(covariates=None).coef, atol=1e-5)
    assert jbgp.predict(smaller, X_NEW).mean.shape == (4, 8)
    scores = [jbgp.cross_validate(m, 0, 3).scores["logarithmic"].mean() for m in (model, smaller)]
    assert scores[0] > scores[1]
    field = {"X_field": X[:, 1], "Y_field": Y, "parameters": [0], "covariates": GIVEN}
    result = jbgp.calibrate(model, **field)
    there = np.c_[np.full(20, result.estimate[0]), X[:, 1]]
    assert_allclose(result.losses[0], -jbgp.log_likelihood(model, there, Y, covariates=GIVEN), rtol=5e-3)
    assert abs(jbgp.calibrate(model, **field, method="l2").estimate - result.estimate) < 3 * result.stderr


def test_appended_runs_bring_their_own_and_a_file_keeps_them(model, tmp_path):
    first, rest = ({name: np.broadcast_to(v, (20, 8))[rows] for name, v in GIVEN.items()} for rows in np.s_[:12, 12:])
    part = jbgp.fit(X[:12], Y[:12], ar_order=1, covariates=first, fixed=HELD)
    jbgp.save(part, tmp_path / "model")
    whole = jbgp.condition(jbgp.load(tmp_path / "model"), X=X[12:], Y=Y[12:], append=True, covariates=rest)
    assert_allclose(whole.coef, model.coef, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jbgp.predict(m, X_NEW), "covariates lacks 'dose', 'age', 'week'"),
        (lambda m: jbgp.emulate(m, X_NEW, 0, covariates={"dose": 1, "age": 1}), "lacks 'week'"),
        (lambda m: jbgp.predict_curve(m, X_NEW), "lacks 'dose'"),
        (lambda m: jbgp.main_effects(m), "lacks 'dose'"),
        (lambda m: jbgp.calibrate(m, X[:, 1], Y, [0]), "lacks 'dose'"),
        (lambda m: jbgp.condition(m, X=X, Y=Y, append=True), "lacks 'dose'"),
        (lambda m: jbgp.predict(m, X_NEW, covariates=NEW | {"size": 1}), "has 'size'.*not fitted"),
        (lambda m: jbgp.predict(m, X_NEW, steps=12, covariates=NEW), r"'dose'.*\(4, 10\).*\(4, 12\)"),
        (lambda m: jbgp.predict(m, X_NEW, steps=4, covariates=NEW | {"dose": [1, 2, 3, 4]}), "rows or the steps"),
        (lambda m: jbgp.predict(m, X_NEW, covariates=NEW | {"age": np.ones(20)}), "one value for each row"),
        (lambda m: jbgp.predict(m, X_NEW, covariates=NEW | {"age": np.nan}), "'age'.*nan"),
        (lambda m: jbgp.predict(m, X_NEW, covariates=NEW | {"age": "old"}), "'age'.*'old'"),
        (lambda m: fit(covariates=GIVEN["dose"]), "covariates is a ndarray.*dict"),
        (lambda m: fit(covariates={"x0": GIVEN["dose"]}), "two terms called 'x0'"),
        (lambda m: fit(covariates={"level": 3.0}), r"covariates\['level'\]"),
        (lambda m: fit(covariates={"dose": GIVEN["dose"].T}), r"\(8, 20\).*\(20, 8\)"),
        (lambda m: fit(covariates={"dose": np.where(np.eye(20, 8), np.nan, 1)}), "row 0, at column 0"),
    ],
)
def test_bad_covariates_are_named(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)


def test_one_may_be_missing_where_the_response_is():
    gap = np.eye(20, 8) > 0
    gappy, holed = np.where(gap[:, None], np.nan, Y), GIVEN | {"dose": np.where(gap, np.nan, GIVEN["dose"])}
    assert_allclose((model := fit(gappy, holed)).coef, fit(gappy).coef, rtol=1e-6)
    late = GIVEN | {"dose": np.where(np.arange(8) == 0, np.nan, GIVEN["dose"])}
    assert_allclose(fit(Y, late, initial="unknown").coef, fit(Y, initial="unknown").coef, rtol=1e-6)
    with pytest.warns(jbgp.JbgpWarning, match="missing in 8 cells.*interpolated"):
        assert np.isfinite(jbgp.predict(model, X, gappy[:, 0], covariates=holed).mean).all()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_long_table_gives_them(frame):
    columns = {"unit": list("bbaaa"), "time": [3, 1, 1, 2, 3], "x": [2, 2, 1, 1, 1], "y": [1, 0, 0, 1, 1]}
    table = frame(columns | {"dose": [9.0, 8, 5, 6, 7], "age": [40, 40, 30, 30, 30]})
    inputs, _, covariates, labels = jbgp.from_long(table, covariates=["dose", "age", "time"], return_labels=True)
    assert list(inputs.columns) == ["x"] and labels["unit"] == ["a", "b"]
    assert_array_equal(covariates["dose"], [[5, 6, 7], [8, np.nan, 9]])
    assert_array_equal([covariates["age"], covariates["time"]], [[[30] * 3, [40] * 3], [[1, 2, 3]] * 2])
    with pytest.raises(ValueError, match=r"varies within unit.*covariates=\['dose'\]"):
        jbgp.from_long(table)
    twice = frame(columns | {"time": [1, 1, 1, 2, 3], "rep": [0, 1, 0, 0, 0], "dose": [9.0, 8, 5, 6, 7]})
    with pytest.raises(ValueError, match="'dose' differs between the replicates of unit 'b'"):
        jbgp.from_long(twice, replicate="rep", covariates="dose")
