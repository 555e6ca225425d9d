"""`initial=` and `absorbing=`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import X_NEW, slow_but_first

import jbgp
from jbgp._data.cells import build_cells
from jbgp._data.responses import read_responses
from jbgp._memory.memory import Memory
from jbgp._record.options import Options
from jbgp._response.binary import Binary

NO_GP = {"variance": 1e-4, "theta": 1.0}
X = np.random.default_rng(0).random((40, 2))


def sticky(start, burn_in=0, seed=0):
    generator, y = np.random.default_rng(seed), np.full((40, 4), start)
    Y = [y := generator.random(y.shape) < expit(-2 + X[:, :1] + 3.5 * y) for _ in range(burn_in + 12)]
    return np.stack(Y[burn_in:], axis=-1) * 1.0


def falling(seed=0):
    return np.cumprod(np.random.default_rng(seed).random((40, 4, 12)) < expit(1 + 2 * X[:, :1, None]), axis=-1) * 1.0


def notes(model):
    return " ".join(model.summary().notes)


@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from([0, 1, "unknown"]))
def test_cells_are_those_of_a_plain_loop(seed, order, initial):
    generator = np.random.default_rng(seed)
    series = generator.choice([0, 1, np.nan], (3, generator.integers(1, 10), 5), p=[0.45, 0.45, 0.1])
    before = np.nan if initial == "unknown" else initial
    padded, expected = np.pad(series, [(0, 0), (0, 0), (order, 0)], constant_values=before), {}
    for row, replicate, step in np.ndindex(series.shape):
        *lags, y = padded[row, replicate, step : step + order + 1]
        if not np.isnan([y, *lags]).any():
            expected[key] = expected.get(key := (step, row, tuple(lags[::-1])), 0) + y + 1j
    cells = build_cells(read_responses(series, (3, 1)), Memory(Binary(), order, initial))
    found = {}
    for index in map(tuple, np.argwhere(cells.trials)):
        key = (*index[:2], tuple(cells.past[index]))
        found[key] = found.get(key, 0) + cells.totals[index] + 1j * cells.trials[index]
    assert found == expected


def test_starting_at_1_mirrors_starting_at_0():
    Y = sticky(1)
    model, mirror = (jbgp.fit(X, y, ar_order=1, initial=start, fixed=NO_GP) for y, start in ((Y, 1), (1 - Y, 0)))
    assert_allclose(jbgp.predict(model, X_NEW).mean, 1 - jbgp.predict(mirror, X_NEW).mean, atol=1e-6)
    assert_allclose(jbgp.log_likelihood(model, X, Y), jbgp.log_likelihood(mirror, X, 1 - Y), atol=1e-4)
    assert "initial" not in notes(model) + notes(mirror) and "start at 1" in str(model.summary())
    assert "initial=1" in notes(jbgp.fit(X, Y, ar_order=1, fixed=NO_GP))


def test_an_unknown_start_makes_the_first_responses_lags_and_new_series_stationary():
    Y = sticky(0, burn_in=50)
    model = jbgp.fit(X, Y, ar_order=1, initial="unknown", fixed=NO_GP)
    padded = jbgp.fit(X, np.pad(Y, [(0, 0), (0, 0), (1, 0)], constant_values=np.nan), ar_order=1, fixed=NO_GP)
    assert_allclose(model.coef, padded.coef, atol=1e-6)
    up, stay = expit(np.c_[np.ones(4), X_NEW] @ model.coef[:3] + [[0], [model.coef[3]]])
    assert_allclose(jbgp.predict(model, X_NEW).mean.T, np.tile(up / (1 + up - stay), (12, 1)), atol=0.01)
    p, later = jbgp.predict(model, X[:4], Y[:4, 0]).mean[:, 1:], Y[:4, 0, 1:]
    score = (
        jax.jit(lambda y: jbgp.log_likelihood(model, X[:4], y))(Y[:4, 0]),
        jbgp.log_likelihood(model, X[:4], Y[:4, 0]),
    )
    assert_allclose(score, np.log(np.where(later, p, 1 - p)).sum(), rtol=1e-5)
    assert "initial='unknown'" in notes(jbgp.fit(X, Y, ar_order=1, fixed=NO_GP)) and "initial" not in notes(model)


@pytest.mark.parametrize("value", slow_but_first(0, 1))
def test_an_absorbed_series_stays_absorbed(value, tmp_path):
    Y = np.abs(value - falling())
    model = jbgp.fit(X, Y, ar_order=1, initial=1 - value, absorbing=value, fixed=NO_GP)
    at_risk = np.where(np.pad(Y, [(0, 0), (0, 0), (1, 0)], constant_values=1 - value)[..., :-1] == value, np.nan, Y)
    with pytest.warns(jbgp.JbgpWarning, match=f"absorbing={value}"):
        hazard = jbgp.fit(X, at_risk, fixed=NO_GP)
        hazard_score = jbgp.log_likelihood(hazard, X, at_risk)
    assert model.coef_names == hazard.coef_names
    assert_allclose(model.coef, hazard.coef, atol=1e-6)
    assert_allclose(jbgp.log_likelihood(model, X, Y), hazard_score, atol=1e-4)

    jbgp.save(model, tmp_path / "model")
    model = jbgp.load(tmp_path / "model")
    after = jbgp.predict(model, X, Y[:, 0])
    for part in (after.mean, *after.interval()):
        assert_array_equal(part[:, 1:][Y[:, 0, :-1] == value], value)
    alive = np.abs(value - jbgp.emulate(model, X_NEW, 0, 5000).y)
    assert np.all(np.diff(alive, axis=-1) <= 0)
    assert_allclose(np.abs(value - jbgp.predict_curve(model, X_NEW).mean), alive.mean(axis=0), atol=0.03)
    seen_late = np.where(np.arange(12) == 8, 1 - value, np.nan)
    assert np.all(jbgp.emulate(model, X_NEW[0], 0, 200, history=seen_late).y[..., :9] == 1 - value)
    assert "absorbing=" not in notes(model)
    assert f"absorbing={value}" in notes(jbgp.fit(X, Y, fixed=NO_GP))


@pytest.mark.slow
def test_the_sampler_knows_of_absorption():
    Y = falling()[:, 0]
    p = jbgp.sample_posterior(jbgp.fit(X, Y, ar_order=1, initial=1, absorbing=0, fixed={"variance": 0.3}), 0).p
    assert np.all(p[..., 1:][:, :, Y[:, :-1] == 0] == 0) and np.all(p[..., 0] > 0)


@pytest.mark.parametrize(
    ("response", "given", "kept"),
    [
        ("binary", True, 1),
        ("count", True, 1),
        ("count", np.float64(3), 3),
        ("count", np.array(3), 3),
        ("real", -2, -2.0),
    ],
)
def test_initial_may_be_any_number_that_the_response_can_take(response, given, kept):
    initial = Options(response=response, initial=given).initial
    assert initial == kept
    assert type(initial) is type(kept)


@pytest.mark.parametrize(
    ("response", "given"),
    [("binary", 0.5), ("binary", [0, 1]), ("count", 2.5), ("count", -1), ("real", np.nan), ("real", "first")],
)
def test_an_initial_that_the_response_cannot_take_is_refused(response, given):
    with pytest.raises(ValueError, match=r"initial=.* is not an option.*or 'unknown'"):
        Options(response=response, initial=given)


def test_bad_values_are_named():
    Y = falling()
    model = jbgp.fit(X, Y, absorbing=0, fixed=NO_GP)
    Y[3, 1, 4:] = [0, np.nan, 1, 1, 1, 1, 1, 1]
    for call, message in [
        (lambda: jbgp.fit(X, Y, initial=2), "initial=2 is not an option"),
        (lambda: jbgp.fit(X, Y, absorbing="zero"), "absorbing='zero' is not an option"),
        (lambda: jbgp.fit(X, Y, absorbing=0), "Y leaves the absorbing value 0 in row 3, replicate 1, at column 6"),
        (lambda: jbgp.fit(X, Y[:, 0], absorbing=0, trials=2), "trials cannot be used.*absorbing"),
        (lambda: jbgp.predict(model, X, Y[:, 1]), "history leaves the absorbing value 0"),
        (lambda: jbgp.log_likelihood(model, X, Y), "Y_new leaves the absorbing value 0"),
        (lambda: jbgp.compare_lags(model), "absorbing="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
