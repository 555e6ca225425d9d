"""The arrays of `from_long` remember their times, so new tables line up with a model's."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import make_counts, make_data

import jbgp

DAYS = pd.date_range("2024-03-01", periods=6)
WEEKS = [202551, 202552, 202553, 202601, 202602, 202603]
HEAT = np.linspace(-1, 1, 6)
RUNS = {"binary": make_data(n=24, steps=6), "poisson": make_counts()}


def table(X, Y, times):
    rows, steps = np.indices(Y.shape).reshape(2, -1)
    columns = {"a": X[rows, 0], "b": X[rows, 1], "heat": HEAT[steps], "y": Y.ravel()}
    return pd.DataFrame({"unit": rows, "time": np.array(times)[steps], "step": steps, **columns})


def read(frame, **options):
    return jbgp.from_long(frame, inputs=["a", "b"], covariates=["heat"], **options)


def fit(response, times, **options):
    X, Y, covariates = read(table(*RUNS[response], times), **options)
    return jbgp.fit(X, Y, 1, response=response, covariates=covariates, fixed={"variance": 0})


def score(model, frame, **options):
    X, Y, covariates = read(frame, **options)
    return jbgp.log_likelihood(model, X, Y, covariates=covariates)


def score_of_steps(model, response, steps):
    X, Y = RUNS[response]
    padded, heat = (np.where(np.isin(range(6), steps), values, np.nan) for values in (Y, HEAT[None]))
    return jbgp.log_likelihood(model, X, padded, covariates={"heat": heat})


@pytest.mark.parametrize("response", RUNS)
@pytest.mark.parametrize("times", [DAYS, WEEKS, range(1, 7)], ids=["days", "weeks", "numbers"])
def test_a_table_that_begins_later_is_lined_up_by_its_times(tmp_path, response, times):
    jbgp.save(fit(response, times), tmp_path / "model")
    model = jbgp.load(tmp_path / "model")
    later = table(*RUNS[response], times).query("step >= 2")
    assert score(model, later) == score(model, later, start=times[0]) == score_of_steps(model, response, [2, 3, 4, 5])


@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
@pytest.mark.parametrize("response", RUNS)
def test_a_calibration_is_lined_up_too(response):
    model = fit(response, DAYS)
    later = table(*RUNS[response], DAYS).query("step >= 2 and 0.3 < a < 0.7")

    def estimate(**options):
        X, Y, covariates = read(later, **options)
        plain = np.asarray if options else lambda array: array
        return jbgp.calibrate(model, X[["b"]], plain(Y), ["a"], covariates={"heat": plain(covariates["heat"])}).estimate

    assert estimate() == estimate(start=DAYS[0])


def test_a_table_with_longer_steps_or_holes_is_spread_over_the_models():
    model = fit("binary", DAYS)
    frame = table(*RUNS["binary"], DAYS)
    expected = score_of_steps(model, "binary", [1, 3, 5])
    assert score(model, frame.query("step % 2 == 1")) == pytest.approx(expected, rel=1e-12)
    assert score(model, frame.query("step % 2 == 1"), every="1 day") == pytest.approx(expected, rel=1e-12)


def test_responses_before_the_models_first_date_are_left_out_with_a_warning():
    X, Y = RUNS["binary"]
    model = fit("binary", DAYS)
    with pytest.warns(jbgp.JbgpWarning, match="2 times before the model's first step.*'2024-02-28'"):
        found = score(model, table(X, Y, DAYS - pd.Timedelta(days=2)))
    assert found == jbgp.log_likelihood(model, X, Y[:, 2:], covariates={"heat": HEAT[None, 2:]})


def test_times_that_cannot_be_lined_up_keep_their_positions():
    expected = score_of_steps(fit("binary", DAYS), "binary", range(6))
    assert score(fit("binary", range(6)), table(*RUNS["binary"], DAYS)) == expected
    with pytest.warns(jbgp.JbgpWarning, match="taken as its first steps"):
        assert score(fit("binary", DAYS), table(*RUNS["binary"], DAYS + pd.Timedelta(days=365))) == expected


def test_late_visits_on_a_stated_grid_line_up_without_a_word():
    weeks = pd.date_range("2024-03-04", periods=6, freq="7D")
    model = fit("binary", weeks + pd.to_timedelta([0, 1, 0, 0, -1, 0], "D"), every="7 days")
    later = table(*RUNS["binary"], weeks + pd.to_timedelta([0, 0, 0, 1, 0, 0], "D")).query("step >= 1")
    assert score(model, later, every="7 days") == score_of_steps(model, "binary", [1, 2, 3, 4, 5])


def test_the_times_follow_what_keeps_the_steps_and_nothing_else():
    Y = read(table(*RUNS["poisson"], range(6)))[1][:6]
    copies = [Y > 2, Y[Y[:, 0] > 0], Y[2], Y.astype(int), np.nan_to_num(Y), np.where(Y > 3, np.nan, Y), Y[:, None]]
    for same in [*copies, pickle.loads(pickle.dumps(Y))]:
        assert same.times == tuple(range(6))
    assert Y[:, 2:5].times == (2, 3, 4)
    assert np.diff(Y).times == (1, 2, 3, 4, 5)
    for other in (Y.T, Y[:, 0], Y[:, ::-1], Y.sum(axis=1), Y.reshape(4, 9), Y @ Y):
        assert getattr(other, "times", None) is None
    assert isinstance(Y.sum(), float)
    assert_array_equal(jax.jit(lambda series: series + 1)(Y), Y + 1)
