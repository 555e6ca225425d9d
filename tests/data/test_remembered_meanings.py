"""A model remembers the direction of each covariate and the labels of its steps, also once it is saved."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import jbgp

NO_GP = {"variance": 0}
GENERATOR = np.random.default_rng(2)
X = pd.DataFrame({"x": GENERATOR.random(30)}, index=[f"s{row}" for row in range(30)])
AGE = pd.Series(GENERATOR.normal(size=30), X.index)
HEAT = np.linspace(-1, 1, 12)
Y = (GENERATOR.random((30, 12)) < expit(X.to_numpy() + 1.5 * AGE.to_numpy()[:, None] + 2 * HEAT)).astype(float)
STEP_LABELS = {
    "words": [f"week {week}" for week in range(1, 13)],
    "numbers": list(range(10, 130, 10)),
    "days": list(pd.date_range("2024-02-25", periods=12)),
    "months": list(pd.period_range("2023-09", periods=12, freq="M")),
}


def reloaded(model, folder):
    jbgp.save(model, folder / "model")
    return jbgp.load(folder / "model")


def labelled(labels):
    return pd.DataFrame(Y, X.index, labels)


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def with_covariates(request, tmp_path_factory):
    model = jbgp.fit(X, Y, ar_order=1, covariates={"age": AGE, "heat": HEAT}, fixed=NO_GP)
    return model if request.param == "fitted" else reloaded(model, tmp_path_factory.mktemp("covariates"))


def predicted(model, rows, steps, age, heat):
    return jbgp.predict(model, X[:rows], Y[:rows, :steps], covariates={"age": age, "heat": heat}).mean


@pytest.mark.parametrize(("rows", "steps"), [(2, 12), (12, 6), (12, 12)])
def test_a_vector_runs_in_the_direction_that_it_was_fitted_in(with_covariates, rows, steps):
    ages = AGE.to_numpy()[:rows]
    expected = predicted(with_covariates, rows, steps, ages[:, None], HEAT[None])
    assert_array_equal(predicted(with_covariates, rows, steps, ages, HEAT), expected)
    assert_array_equal(predicted(with_covariates, rows, steps, AGE[::-1], HEAT), expected)


@pytest.mark.parametrize("length", [12, 30])
def test_a_covariate_by_row_is_never_read_as_a_time_course(with_covariates, length):
    with pytest.raises(ValueError, match=r"'age'.*one value for each row.*\(2, 1\)"):
        predicted(with_covariates, 2, 12, AGE.to_numpy()[:length], HEAT)


def test_a_curve_interpolates_the_covariates_that_a_table_of_events_lacks():
    events = np.maximum.accumulate(GENERATOR.random((30, 12)) < 0.15, axis=1).astype(float)
    after_event = events.cumsum(axis=1) > 1
    heat = {"heat": np.where(after_event, np.nan, GENERATOR.normal(size=(30, 12)))}
    model = jbgp.fit(X, np.where(after_event, np.nan, events), absorbing=1, covariates=heat, fixed=NO_GP)
    with pytest.warns(jbgp.JbgpWarning, match="'heat'.* interpolated"):
        curve = jbgp.predict_curve(model, X, covariates=heat)
    carried_on = {"heat": pd.DataFrame(heat["heat"]).ffill(axis=1).to_numpy()}
    assert_array_equal(curve.mean, jbgp.predict_curve(model, X, covariates=carried_on).mean)


@pytest.mark.parametrize("kind", STEP_LABELS)
@pytest.mark.parametrize("first_later", [6, 8])
def test_later_steps_are_placed_later(tmp_path, kind, first_later):
    frame = labelled(STEP_LABELS[kind])
    model = reloaded(jbgp.fit(X, frame.iloc[:, :6], ar_order=1, fixed=NO_GP), tmp_path)
    later = frame.iloc[:, first_later:]
    padded = np.where(np.arange(12) < first_later, np.nan, Y)

    grown = jbgp.condition(model, X=X, Y=later, append=True)
    assert grown.steps == 12
    assert_array_equal(grown.coef, jbgp.condition(model, X=X, Y=padded, append=True).coef)
    assert jbgp.log_likelihood(model, X, later) == jbgp.log_likelihood(model, X, padded)
    assert jbgp.log_likelihood(grown, X, later) == jbgp.log_likelihood(grown, X, padded)
    assert_array_equal(jbgp.predict(model, X, later).mean, jbgp.predict(model, X, padded).mean)
    assert_array_equal(jbgp.emulate(model, X, 0, 2, history=later).y[0, :, first_later:], later)


def test_a_covariate_follows_its_labels_to_later_steps():
    frame = labelled(STEP_LABELS["words"])
    heat = pd.Series(HEAT, frame.columns)
    model = jbgp.fit(X, frame.iloc[:, :6], covariates={"heat": heat[:6]}, fixed=NO_GP)
    grown = jbgp.condition(model, X=X, Y=frame.iloc[:, 6:], covariates={"heat": heat[6:]}, append=True)
    assert_allclose(grown.coef, jbgp.fit(X, frame, covariates={"heat": heat}, fixed=NO_GP).coef, atol=1e-6)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (list("abcdef"), list("ghijkl")),
        (range(6), range(7, 13)),
        (STEP_LABELS["words"][:6], [f"day {day}" for day in range(7, 13)]),
    ],
)
def test_steps_that_cannot_be_placed_are_named(fitted, given):
    model = jbgp.fit(X, pd.DataFrame(Y[:, :6], X.index, fitted), ar_order=1, fixed=NO_GP)
    with pytest.warns(jbgp.JbgpWarning, match=f"Y_new's steps are labelled {given[0]!r}"):
        jbgp.log_likelihood(model, X, pd.DataFrame(Y[:, 6:], X.index, given))
