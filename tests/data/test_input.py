"""Data as researchers have it, and the faults that must not pass silently."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_data

import jbgp
from jbgp._data.cells import build_cells
from jbgp._data.responses import read_responses
from jbgp._memory.memory import Memory
from jbgp._response.binary import Binary

X, Y = make_data()


def changed(array, index, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[index] = value
    return array


@pytest.mark.quick
def test_units_do_not_matter(model):
    scale, shift = np.array([1e-6, 1e6]), np.array([0, 1e9])
    moved = jbgp.fit(X * scale + shift, Y, ar_order=1)
    assert_allclose(jbgp.predict(moved, X_NEW * scale + shift).mean, jbgp.predict(model, X_NEW).mean, atol=1e-9)
    assert_allclose([*moved.coef[1:3] * scale, *moved.theta / scale**2], [*model.coef[1:3], *model.theta], rtol=1e-7)
    assert_allclose(moved.stderr[1:3] * scale, model.stderr[1:3], rtol=1e-7)


@pytest.mark.slow
def test_the_fit_is_continuous_as_rows_merge():
    fits = [jbgp.fit(np.vstack([X, X[:5] + gap]), np.vstack([Y, 1 - Y[:5]]), ar_order=1) for gap in (0, 2e-8, 1e-5)]
    for near, tolerance in zip(fits[1:], (1e-4, 1e-3), strict=True):
        assert_allclose(jbgp.predict(near, X_NEW).mean, jbgp.predict(fits[0], X_NEW).mean, atol=tolerance)


@pytest.mark.slow
def test_close_points_on_a_line_fit_and_sample():
    x = np.linspace(0, 1e-3, 100)
    p = 0.5 + 0.4 * np.sin(6e3 * x)
    model = jbgp.fit(x, np.random.default_rng(0).random((100, 10, 1)) < p[:, None, None])
    assert_allclose(jbgp.sample_posterior(model, 0).p.mean(axis=(0, 1))[:, 0], p, atol=0.15)


@pytest.mark.parametrize(
    "responses",
    [
        Y.astype(bool),
        Y.astype(np.int8),
        Y.astype(np.float32),
        Y.tolist(),
        jnp.asarray(Y),
        Y[:, None],
        pd.DataFrame(Y),
        pl.DataFrame(Y > 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_of_y_gives_one_fit(model, responses):
    assert_array_equal(jbgp.fit(X.tolist(), responses, ar_order=1).coef, model.coef)


@pytest.mark.quick
def test_every_form_of_missing_gives_one_fit():
    mask = np.random.default_rng(0).random(Y.shape) < 0.1
    gaps = np.where(mask, np.nan, Y)
    expected = jbgp.fit(X, gaps, ar_order=1)
    frames = (
        pd.DataFrame(gaps).astype("Int64"),
        pd.DataFrame(gaps).astype("boolean"),
        pl.DataFrame(gaps).fill_nan(None).cast(pl.Int8),
    )
    masked = np.ma.masked_array(np.where(mask, 7, Y), mask)
    for form in (masked, list(masked), np.where(mask, None, Y).tolist(), *frames):
        assert_array_equal(jbgp.fit(X, form, ar_order=1).coef, expected.coef)
        assert_array_equal(jbgp.predict(expected, X, form).mean, jbgp.predict(expected, X, gaps).mean)


def test_single_precision_and_integer_inputs_are_widened():
    whole = np.round(1000 * X)
    expected = jbgp.fit(whole, Y, ar_order=1).coef
    for form in (
        whole.astype(np.float32),
        whole.astype(np.int16),
        jnp.asarray(whole),
        pd.DataFrame(whole).astype("Int32"),
    ):
        assert_array_equal(jbgp.fit(form, Y, ar_order=1).coef, expected)


def test_symmetries(model):
    order = np.random.default_rng(0).permutation(len(X))
    assert_array_equal(jbgp.fit(X[order], Y[order], ar_order=1).coef, model.coef)
    assert_allclose(
        jbgp.predict(jbgp.fit(X, 1 - Y), X_NEW).mean, 1 - jbgp.predict(jbgp.fit(X, Y), X_NEW).mean, atol=1e-9
    )


def test_counts_equal_replicates():
    series = make_data(replicates=5, memory=0.0)[1]
    counts, replicates = jbgp.fit(X, series.sum(axis=1), trials=5), jbgp.fit(X, series)
    assert_array_equal(counts.coef, replicates.coef)
    assert_allclose(
        jbgp.log_likelihood(counts, X, series.sum(axis=1), trials=5), jbgp.log_likelihood(counts, X, series)
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_names_flow_and_new_inputs_are_matched_by_them(model, frame):
    named = jbgp.fit(frame({"dose": X[:, 0], "heat": X[:, 1]}), Y, ar_order=1)
    assert named.coef_names == ("intercept", "dose", "heat", "lag1") and "theta[heat]" in str(named.summary())
    shuffled = frame({"note": list("abcd"), "heat": X_NEW[:, 1], "dose": X_NEW[:, 0]})
    assert_array_equal(jbgp.predict(named, shuffled).mean, jbgp.predict(model, X_NEW).mean)
    with pytest.raises(ValueError, match="Add or rename 'dose'"):
        jbgp.predict(named, frame({"heat": [0.1], "does": [0.2]}))


@pytest.mark.parametrize("method", ["pql", "laplace"])
@pytest.mark.parametrize("kind", ["threshold", "frozen"])
def test_separation_warns_and_stays_finite(kind, method):
    responses = np.tile(X[:, :1] > 0.5 if kind == "threshold" else Y[:, :1], 12)
    with pytest.warns(jbgp.SeparationWarning, match="separation"):
        model = jbgp.fit(X, responses, ar_order=1, method=method)
    assert np.isfinite([*model.coef, *model.stderr]).all()
    assert jbgp.scores(responses[:, 1:], jbgp.predict(model, X, responses).mean[:, 1:])["zero_one"] == 0.5


def test_a_region_that_only_the_gp_separates_is_learned():
    inputs = np.random.default_rng(0).random((150, 2))
    with pytest.warns(jbgp.SeparationWarning):
        model = jbgp.fit(inputs, ((inputs - 0.5) ** 2).sum(axis=1) < 0.12)
    inside, outside = jbgp.predict(model, [[0.5, 0.5], [0.1, 0.1]]).mean[:, 0]
    assert inside > 0.9 and outside < 0.1


def test_an_all_zero_step_and_unit_fit_normally():
    model = jbgp.fit(X, changed(changed(Y, np.s_[:, 4], 0), 7, 0), ar_order=1)
    assert model.converged and jbgp.predict(model, X_NEW[:3]).mean[:, 4].max() < 0.2


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_is_said_to_have_no_signal(model, seed):
    noise = jbgp.fit(X, np.random.default_rng(seed).random(Y.shape) < 0.4, ar_order=1)
    assert noise.converged and "its lower limit" in " ".join(noise.summary().notes)
    assert model.summary().notes == ()


def test_limits_are_reported():
    generator = np.random.default_rng(0)
    # Every input has the same share of ones at every step, so there is less spread than chance gives.
    flat = jbgp.fit(X, generator.permuted(np.tile([[0], [1]], (40, 1, 12)), axis=1))
    assert flat.converged and "variance is at its lower limit" in " ".join(flat.summary().notes)
    # The same series at both levels of a third input.
    doubled = jbgp.fit(np.c_[np.tile(X, (2, 1)), np.repeat([0, 1], 40)], np.tile(Y, (2, 1)), ar_order=1)
    assert doubled.converged and "theta[x2] is at its upper limit" in " ".join(doubled.summary().notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": changed(X, np.s_[:, 1], 3)}, r"X column 1 \('x1'\) is constant"),
        ({"X": np.c_[X, X @ [2, -1] + 5]}, r"X column 2 \('x2'\) is collinear with 'intercept', 'x0', 'x1'"),
        ({"X": pd.DataFrame({"a": X[:, 0], "b": -X[:, 0]})}, r"\('b'\) is collinear with .*'a'"),
        ({"X": pd.DataFrame({"a": X[:, 0], "site": "north"})}, "X column 'site' .* not numbers: 'north'"),
        ({"X": pl.DataFrame({"a": X[:, 0], "site": ["north"] * 40})}, "X column 'site'"),
        ({"X": pd.DataFrame(X, columns=["a", "a"])}, "more than one column named 'a'"),
        ({"X": pd.DataFrame(X, columns=["a", "lag1"]), "ar_order": 1}, "two terms called 'lag1'"),
        ({"X": changed(X, (3, 1), "low").tolist()}, "X column 1 .* 'low'"),
        ({"X": changed(X, (3, 1), np.nan)}, r"column 1 \('x1'\) holds nan in row 3"),
        ({"X": changed(X, (5, 0), np.inf)}, r"column 0 \('x0'\) holds inf in row 5"),
        ({"X": X[..., None]}, r"X has shape \(40, 2, 1\)"),
        ({"Y": 0 * Y}, "Y is all 0"),
        ({"Y": np.nan * Y}, "no usable cell"),
        ({"Y": Y + 1}, "values 1, 2. Recode it, for example as Y == 2"),
        ({"Y": 2 * Y - 1}, "values -1, 1. Recode"),
        ({"Y": np.where(Y, "yes", "no")}, "values 'no', 'yes'. Recode it, for example as Y == 'yes'"),
        ({"Y": changed(Y, (0, 0), 0.5)}, r"values 0, 0\.5, 1\. Recode"),
        ({"Y": Y.T}, r"\(12, 40\).*\(40, 2\).*transposed"),
        ({"Y": [[0, 1], [1]] * 20}, "unequal length"),
        ({"ar_order": 12}, "ar_order=12 .* T=12"),
        ({"ar_order": 1.5}, "ar_order=1.5"),
        ({"Y": Y[:, 0], "persistent": True}, "cannot be told apart"),
        ({"Y": 3 * Y, "trials": 2}, "3 successes of trials=2"),
        ({"trials": 2, "ar_order": 1}, "trials cannot be used with lags"),
        ({"method": "mcmc"}, "'pql', 'laplace'"),
        ({"mean": "quadratic"}, "'linear', 'constant'"),
        ({"kernel": "matern"}, r"jbgp\.Matern"),
        ({"fixed": {"sigma": 1}}, r"'sigma'.*\['variance', 'theta'\]"),
        ({"fixed": {"theta": [1, 2, 3]}}, r"shape \(3,\).*\(2,\)"),
        ({"fixed": {"variance": -1}}, "positive"),
        ({"nugget": "auto"}, "'estimate'"),
        ({"drop": ["x7"]}, "'intercept', 'x0', 'x1'"),
        ({"box": [[0, 1], [1, 0]]}, "box for 'x1'"),
        ({"rank": 0}, "rank=0"),
        ({"starts": 50}, "starts=50"),
        ({"mesh": 2}, "make_mesh"),
    ],
)
def test_bad_input_to_fit_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jbgp.fit(**{"X": X, "Y": Y} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jbgp.predict(m, np.ones((5, 3))), r"X_new has shape \(5, 3\).*2 columns"),
        (lambda m: jbgp.predict(m, [[0.1, np.nan]]), "X_new column 1"),
        (lambda m: jbgp.predict(m, X_NEW, Y), r"history has shape \(40, 12\).*\(4, 2\)"),
        (lambda m: jbgp.predict(m, X_NEW, Y[:4] + 1), "history must hold 0, 1"),
        (lambda m: jbgp.predict(m, X_NEW, np.ones((4, 2, 3))), "replicates"),
        (lambda m: jbgp.predict(m, X_NEW, steps=0), "steps=0"),
        (lambda m: jbgp.predict(m, X_NEW).interval(95), "level=95"),
        (lambda m: jbgp.predict(X_NEW, m), "model is a ndarray"),
        (lambda m: jbgp.sample_posterior(m, "seed"), r"jax\.random\.key"),
        (lambda m: jbgp.sample_posterior(m, 0, sampler="nuts"), "'block', 'single_site'"),
        (lambda m: m.summary(stderr="robust"), "'marginal', 'conditional'"),
        (lambda m: jbgp.Matern(2), "0.5, 1.5, 2.5"),
        (lambda m: jbgp.PowerExponential(3), "0 < power <= 2"),
    ],
)
def test_other_bad_input_is_named(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 4))
def test_cells_count_every_usable_response_once_with_its_own_lags(seed, order, replicates):
    generator = np.random.default_rng(seed)
    series, site = (
        generator.choice([0, 1, np.nan], (6, replicates, 5), p=[0.45, 0.45, 0.1]),
        np.array([0, 1, 2, 0, 3, 1]),
    )
    expected = {}
    for row, replicate, step in np.ndindex(series.shape):
        lags = tuple(series[row, replicate, step - lag] if step >= lag else 0 for lag in range(1, order + 1))
        if not np.isnan([y := series[row, replicate, step], *lags]).any():
            expected[step, site[row], lags] = expected.get((step, site[row], lags), 0) + y + 1j
    cells, found = build_cells(read_responses(series, (6, 1)), Memory(Binary(), order), site), {}
    for index in map(tuple, np.argwhere(cells.trials)):
        key = (*index[:2], tuple(cells.past[index]))
        found[key] = found.get(key, 0) + cells.totals[index] + 1j * cells.trials[index]
    assert found == expected
