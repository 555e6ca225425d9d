"""Limits with two readings, two-valued inputs, and inputs that span decades."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import make_data

import jbgp
from jbgp.design import maximin_latin_hypercube

X, Y = make_data()
WIDE = X * [1, 10] + [0, 10]


@pytest.fixture(scope="module")
def wide():
    return jbgp.fit(WIDE, Y, ar_order=1, box=([0, 10], [1, 20]))


def limits(model, box=None):
    return jbgp.main_effects(model, box=box, num_values=2)["value"].reshape(-1, 2)


@pytest.mark.quick
@pytest.mark.parametrize("pairs", [[(0, 1), (10, 20)], [(0.2, 0.4), (12, 14)], [(-0.5, 2), (5, 30)]])
def test_the_reading_that_fits_the_data_is_used(wide, pairs):
    assert_allclose(limits(wide), [(0, 1), (10, 20)])
    assert_allclose([limits(wide, pairs), limits(wide, tuple(np.transpose(pairs)))], [pairs] * 2)


def test_readings_that_the_data_cannot_tell_apart_are_both_shown(wide, model):
    with pytest.raises(ValueError, match=r"x0 in \[100, 200\] and .*x0 in \[100, 300\] and .*fit neither"):
        limits(wide, [(100, 200), (300, 400)])
    with pytest.warns(jbgp.JbgpWarning, match="two readings.*the first was used"):
        assert_allclose(limits(model, [(0.1, 0.4), (0.6, 0.9)]), [(0.1, 0.4), (0.6, 0.9)])


def test_designs_take_limits_in_every_form():
    pairs = [(0, 1), (10, 20), (-3, 3)]
    frame = pd.DataFrame(np.transpose(pairs), columns=list("abc"))
    for bounds in (np.transpose(pairs), dict(zip("abc", pairs, strict=True)), (frame.min(), frame.max())):
        assert_array_equal(maximin_latin_hypercube(0, 5, bounds), maximin_latin_hypercube(0, 5, pairs))
    two = frame[["a", "b"]]
    assert_array_equal(maximin_latin_hypercube(0, 5, (two.min(), two.max())), maximin_latin_hypercube(0, 5, pairs[:2]))


def test_data_outside_the_box_are_named():
    with pytest.warns(jbgp.JbgpWarning, match=r"outside box: x1 reaches 19\.9.*\[10, 15\]"):
        jbgp.fit(WIDE, Y, ar_order=1, box={"x1": (10, 15)})


def simulate(seed, inputs):
    logit = 1.2 * (inputs[:, :1] > 0.2) + 1.5 * inputs[:, 1:] - 1.35
    return np.random.default_rng(seed).random((len(inputs), 12)) < expit(logit)


@pytest.fixture(scope="module")
def switched():
    """The first input is 0.1 or 0.3, which scaling does not keep exactly."""
    inputs = np.c_[np.resize([0.1, 0.3], 40), X[:, 1]]
    return jbgp.fit(inputs, simulate(0, inputs), ar_order=1)


def test_sensitivity_keeps_the_two_values(switched):
    grid = [[level, dose] for level in (0.1, 0.3) for dose in np.linspace(X[:, 1].min(), X[:, 1].max(), 200)]
    p = jbgp.predict(switched, grid).mean.mean(axis=1).reshape(2, -1)
    shares = np.array([p.mean(axis=1).var(), p.mean(axis=0).var()]) / p.var()
    assert_allclose(jbgp.sobol_indices(switched, 0)["first_order"], shares, atol=0.01)
    table = jbgp.main_effects(switched, num_values=2)
    assert_allclose(table["probability"], [*p.mean(axis=1), *p.mean(axis=0)[[0, -1]]], atol=2e-3)
    assert set(jbgp.main_effects(switched, box=(0, 1))["value"][:21]) == {0.1, 0.3}


def test_proposed_runs_and_plots_keep_the_two_values(switched):
    assert set(jbgp.next_inputs(switched, 6)[:, 0]) == {0.1, 0.3}
    assert set(jbgp.next_inputs(switched, 6, box={"x0": (0.2, 1)})[:, 0]) == {0.3}
    along, across = (jbgp.plots.over_input(switched, column, ax=Figure().subplots()).lines[0] for column in (0, 1))
    assert_array_equal(along.get_xdata(), [0.1, 0.3])
    assert_allclose(across.get_ydata()[0], jbgp.predict(switched, [0.1, X[:, 1].min()]).mean[0, 0])


@pytest.mark.parametrize("method", ["likelihood", pytest.param("bayes", marks=pytest.mark.slow)])
@pytest.mark.parametrize("level", [0.1, 0.3])
@pytest.mark.usefixtures("optimised")
def test_a_two_valued_parameter_is_calibrated_to_one_of_its_values(switched, method, level):
    field = simulate(1, np.c_[np.full(40, level), X[:, 1]])
    found = jbgp.calibrate(switched, X[:, 1], field, [0], method=method, key=0)
    assert_array_equal([found.estimate, *found.interval()], [[level]] * 3)
    assert found.identified.all() and not found.on_bound.any()


@pytest.mark.slow
def test_the_draws_of_a_two_valued_parameter_have_its_posterior_odds(switched):
    series = np.array([[1, 0, 0, 1, 0, 0, 1, 0, 1, 0, 0, 1]])
    low, high = (jbgp.log_likelihood(switched, [level, 0.5], series) for level in (0.1, 0.3))
    with pytest.warns(jbgp.IdentifiabilityWarning):
        found = jbgp.calibrate(switched, [0.5], series, [0], method="bayes", key=0)
    assert set(found.draws.ravel()) == {0.1, 0.3}
    assert_allclose(np.mean(found.draws == 0.3), expit(high - low), atol=0.05)


@pytest.mark.parametrize(
    ("column", "noted"),
    [(10 ** (6 * X[:, 0] - 4), True), (-(10 ** (3 * X[:, 0])), True), (X[:, 0], False), (1 + X[:, 0] ** 8, False)],
)
def test_an_input_that_spans_decades_gets_a_note(column, noted):
    notes = jbgp.fit(np.c_[column, X[:, 1]], Y, ar_order=1).summary().notes
    assert any("x0 spans" in note and "logarithm" in note for note in notes) == noted
