"""Labelled containers are matched by their labels, and unclear cases warn."""

import collections

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_data

import jbgp
from jbgp.sklearn import GPClassifier

pytestmark = pytest.mark.quick
UNITS, DAYS, NAMES = [f"s{i}" for i in range(40)], [f"day{t}" for t in range(1, 13)], ["dose", "heat"]
X, Y = (pd.DataFrame(part, UNITS, columns) for part, columns in zip(make_data(), (NAMES, DAYS), strict=True))
Row = collections.namedtuple("Row", ["heat", "note", "dose"])


@pytest.fixture(scope="module")
def named():
    return jbgp.fit(X, Y, ar_order=1)


def array(frame, *dims):
    return xr.DataArray(frame.to_numpy(), coords=list(zip(dims, frame.axes, strict=True)))


@pytest.mark.parametrize(
    ("inputs", "series"),
    [
        (X, Y.sort_index()),
        (X, Y.sort_index().T),
        (X, dict(Y.sort_index().items())),
        (X, [row for _, row in Y.sort_index().iterrows()]),
        ({"dose": X.dose, "heat": X.heat[::-1]}, Y.sort_index()),
        (array(X, "unit", "input"), array(Y.sort_index(), "unit", "time").T),
        (xr.Dataset({name: array(X[name], "unit") for name in X}), array(Y[::-1], "unit", "time")),
        (X.set_axis(pd.Index(range(40), name="id")), Y.set_axis(pd.Index(range(40), name="id"))[::-1]),
        (X.set_axis(range(1, 41)), Y.set_axis([str(i) for i in range(1, 41)]).sort_index()),
        (X.set_index([UNITS, UNITS[::-1]]), Y.set_index([UNITS, UNITS[::-1]]).sort_index()),
    ],
    ids=range(10),
)
def test_fit_pairs_rows_by_label(model, inputs, series):
    found = jbgp.fit(inputs, series, ar_order=1)
    assert_array_equal(found.coef, model.coef)
    assert found.input_names == ("dose", "heat")


@given(st.permutations(range(4)), st.permutations(range(12)), st.permutations(range(2)))
def test_no_order_of_labelled_arguments_matters(named, rows, steps, columns):
    inputs, series = X[:4].iloc[:, columns], Y[:4].iloc[rows, steps]
    plain = X[:4].to_numpy(), Y[:4].to_numpy()
    assert_array_equal(jbgp.predict(named, inputs, series).mean, jbgp.predict(named, *plain).mean)
    assert jbgp.log_likelihood(named, inputs, series) == jbgp.log_likelihood(named, *plain)


@pytest.mark.parametrize(
    "row",
    [
        pd.Series({"heat": 0.7, "note": "a", "dose": 0.2}),
        {"heat": 0.7, "dose": 0.2},
        {"heat": [0.7], "dose": 0.2},
        [{"heat": 0.7, "dose": 0.2}],
        Row(0.7, "a", 0.2),
        [Row(0.7, "a", 0.2)],
        np.array([(0.7, 0.2)], [("heat", float), ("dose", float)]),
        np.array([(0.7, 0.2)], [("heat", float), ("dose", float)])[0],
        xr.DataArray([0.7, 0.2], coords=[("input", ["heat", "dose"])]),
        pd.DataFrame([[0.7], [0.2]], ["heat", "dose"]),
        pl.LazyFrame({" Heat": [0.7], "dose": [0.2]}),
    ],
    ids=lambda row: type(row).__name__,
)
def test_a_labelled_row_is_matched_to_the_inputs(named, row):
    assert_array_equal(jbgp.predict(named, row).mean, jbgp.predict(named, X_NEW[0]).mean)


def test_a_dict_of_inputs_can_be_differentiated(named):
    slopes = jax.grad(lambda row: jbgp.predict(named, row).mean.sum())({"heat": 0.7, "dose": 0.2})
    expected = jax.grad(lambda row: jbgp.predict(named, row).mean.sum())(X_NEW[0])
    assert_allclose([slopes["dose"], slopes["heat"]], expected, rtol=1e-5)


def test_columns_without_names_are_matched_too(model):
    expected = jbgp.predict(model, X_NEW).mean
    assert_array_equal(jbgp.predict(model, pd.DataFrame(X_NEW[:, ::-1], columns=["x1", "x0"])).mean, expected)
    numbered = jbgp.fit(X.set_axis([10, 20], axis=1), Y, ar_order=1)
    assert_array_equal(jbgp.predict(numbered, pd.DataFrame(X_NEW[:, ::-1], columns=[20, 10])).mean, expected)
    with pytest.warns(jbgp.JbgpWarning, match="by position"):
        jbgp.predict(model, pd.DataFrame(X_NEW)[[1, 0]])


def test_a_saved_model_remembers_its_labels(tmp_path, named):
    jbgp.save(named, tmp_path / "model")
    loaded, shuffled = jbgp.load(tmp_path / "model"), Y.sort_index().sort_index(axis=1)
    for arguments in ({"Y": shuffled}, {"X": X[::-1]}, {"X": X[::-1], "Y": shuffled}):
        assert_allclose(jbgp.condition(loaded, **arguments).coef, named.coef, atol=1e-4)
    p = pd.DataFrame(jbgp.predict(named, X, Y).mean, UNITS, DAYS)
    expected = jbgp.interpolate(named, X_NEW, p.to_numpy()).mean
    assert_array_equal(jbgp.interpolate(loaded, X_NEW, p.iloc[::-1, ::-1]).mean, expected)


def test_later_steps_meet_their_own_z(named):
    late, padded = Y.iloc[:4, 6:], np.c_[np.full((4, 6), np.nan), Y.iloc[:4, 6:]]
    assert jbgp.log_likelihood(named, X[:4], late) == jbgp.log_likelihood(named, X[:4], padded)
    with pytest.warns(jbgp.JbgpWarning, match="'day7'.*taken as its first steps"):
        assert jbgp.predict(named, X[:4], late).mean.shape == (4, 6)
    assert jbgp.predict(named, X[:4], Y[:4].assign(day13=1)).mean.shape == (4, 13)


def test_later_numbered_steps_are_not_taken_as_the_first_in_silence(model):
    series = pd.DataFrame(Y[:4].to_numpy())
    with pytest.warns(jbgp.JbgpWarning, match="labelled 6, 7, 8"):
        found = jbgp.log_likelihood(model, X_NEW, series.iloc[:, 6:])
    assert found == jbgp.log_likelihood(model, X_NEW, series.iloc[:, 6:].set_axis(range(1, 7), axis=1))


def test_trials_follow_their_own_labels_or_else_y(model):
    trials = pd.Series(np.arange(40) % 3 + 1, UNITS)
    counts, plain = Y.mul(trials, axis=0), jbgp.fit(X.to_numpy(), Y.to_numpy())
    expected = jbgp.log_likelihood(plain, X.to_numpy(), counts.to_numpy(), trials=trials.to_numpy())
    for series, number in (
        (counts[::-1], trials.sort_index()),
        (counts[::-1], trials.to_numpy()[::-1]),
        (counts.to_numpy(), trials.sort_index()),
        (counts, (0 * Y).add(trials, axis=0).iloc[::-1, ::-1]),
    ):
        assert jbgp.log_likelihood(plain, X, series, trials=number) == expected


def test_pairs_of_arrays_are_matched():
    p = 0.1 + 0.8 * Y
    assert jbgp.scores(Y, p.iloc[::-1, ::-1]) == jbgp.scores(Y, p.T) == jbgp.scores(Y.to_numpy(), p.to_numpy())
    assert jbgp.rmspe(p, p.sort_index()) == 0
    assert_array_equal(jbgp.logit_normal(X.dose, X.heat[::-1]).mean, jbgp.logit_normal(*X.to_numpy().T).mean)


def test_parameters_and_limits_are_matched(named):
    theta, coef = pd.Series({"heat": 0.5, "dose": 0.2}), pd.Series(named.coef, named.coef_names)
    assert_array_equal(jbgp.fit(X, Y, ar_order=1, fixed={"theta": theta}).theta, [0.2, 0.5])
    moved = jbgp.condition(named, {"theta": dict(theta), "coef": coef[::-1]})
    assert_allclose([*moved.theta, *moved.coef], [0.2, 0.5, *named.coef])
    limits = pd.DataFrame({"heat": [0.5, 0.6], "dose": [0.1, 0.2]}, ["min", "max"])
    for box in (limits, limits.T, (limits.min(), limits.max()), pd.Series(limits.to_dict("list")).to_dict()):
        assert_allclose(jbgp.main_effects(named, box=box, num_values=2)["value"], [0.1, 0.2, 0.5, 0.6])


@pytest.mark.slow
def test_the_classifier_pairs_rows_by_label():
    expected = GPClassifier().fit(X, Y.day1).predict_proba(X)
    assert_array_equal(GPClassifier().fit(X, Y.day1.sort_index()).predict_proba(X), expected)


@pytest.mark.parametrize(
    ("inputs", "series", "message"),
    [
        (X.reset_index(drop=True), Y.set_axis(range(39, -1, -1)), "default index"),
        (X.set_axis(sorted(UNITS)), Y.reset_index(drop=True), "default index"),
        (X, Y.rename({"s3": "s33 "}), "differ or repeat"),
        (X.set_axis(list("ab") * 20), Y.set_axis(list("ba") * 20), "differ or repeat"),
        (X, Y.set_axis(sorted(DAYS), axis=1), "natural order"),
        (X, Y.set_axis(range(12, 0, -1), axis=1), "natural order"),
        (X, Y.set_axis(sorted(pd.date_range("2024-01-25", periods=12).strftime("%d.%m.%Y")), axis=1), "natural order"),
        (X, pl.DataFrame(Y.to_numpy(), sorted(DAYS)), "natural order"),
    ],
    ids=range(8),
)
def test_unclear_labels_keep_positions_and_warn(model, inputs, series, message):
    with pytest.warns(jbgp.JbgpWarning, match=message):
        assert_array_equal(jbgp.fit(inputs, series, ar_order=1).coef, model.coef)


@pytest.mark.parametrize(
    "steps",
    [
        pd.date_range("2024-01-25", periods=12).strftime("%d.%m.%Y"),
        pd.period_range("2023-07", periods=12, freq="M"),
        pd.date_range("2023-07", periods=12, freq="MS").strftime("%b %Y"),
        ["baseline", *(f"week {t}" for t in range(1, 12))],
        [f"t{t}" for t in range(-6, 6)],
        [f"t-{t}" for t in range(12, 0, -1)],
        [str(t / 4) for t in range(12)],
    ],
    ids=lambda steps: str(steps[1]),
)
def test_labels_that_agree_with_positions_give_no_warning(model, steps):
    assert_array_equal(jbgp.fit(X.reset_index(drop=True), Y.set_axis(steps, axis=1), ar_order=1).coef, model.coef)


def test_a_row_with_the_wrong_labels_is_named(named):
    with pytest.raises(ValueError, match="Add or rename 'dose'"):
        jbgp.predict(named, pd.Series({"heat": 0.7, "does": 0.2}))
    with pytest.warns(jbgp.JbgpWarning, match="by position"):
        jbgp.predict(named, pd.Series({"a": 0.7, "b": 0.2}))
