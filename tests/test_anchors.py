"""Where the features of a low rank rest, and the pilot that starts a very large fit."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import X_NEW, make_data

import jbgp
from jbgp._effects import anchors
from jbgp._kernels.process import Process
from jbgp._search import budget, pilot

SITES = np.random.default_rng(0).random((400, 3)) - 0.5
THETA = np.array([0.3, 0.6, 1.5])


def process(kernel=None, **options):
    return Process(np.array(1.7), THETA, kernel or jbgp.PowerExponential(), None, **options)


@pytest.mark.parametrize("count", [100, 400])
def test_each_pivot_has_the_most_variance_left(count):
    sites = SITES[:count]
    left = 1.7 * naive.power_exponential(sites, sites, THETA)
    for anchor in (found := anchors.pivots(process(), sites, 12)):
        index = np.argmax(left.diagonal())
        assert (anchor == sites[index]).all()
        left = left - np.outer(left[index], left[index]) / left[index, index]
    assert_allclose(anchors.left_out(process(), sites, found), left.diagonal().mean(), rtol=1e-6)


@pytest.mark.parametrize("kernel", [*map(jbgp.PowerExponential, (2, 1.5, 0.5)), *map(jbgp.Matern, (0.5, 1.5, 2.5))])
def test_the_slopes_in_the_anchors_match_finite_differences(kernel):
    gp, (at, direction) = process(kernel), np.random.default_rng(1).random((2, 10, 3)) - 0.5
    value, slopes = anchors.left_out_and_slopes(gp, SITES, at)
    up, down = (anchors.left_out(gp, SITES, at + step * direction) for step in (1e-8, -1e-8))
    assert_allclose([value, np.vdot(slopes, direction)], [(up + down) / 2, (up - down) / 2e-8], rtol=1e-4)


def test_moved_anchors_leave_out_less_at_new_inputs_and_keep_their_levels():
    fitted, new = np.split(np.column_stack([SITES[:, :2], np.round(2 * SITES[:, 2]) / 2]), 2)
    found = [anchors.pivots(gp := process(levels=(0, 0, 3)), fitted, 24)]
    found.append(anchors.drawn_in(gp, fitted, found[-1]))
    found.append(anchors.improved(gp, fitted, found[-1]))
    pivots, drawn_in, improved = (anchors.left_out(gp, new, at) for at in found)
    assert improved < drawn_in < pivots and improved < 0.7 * pivots
    assert (found[2][:, 2] == found[0][:, 2]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, pytest.param({"method": "laplace", "persistent": True}, marks=pytest.mark.longest)], ids=str
)
def test_a_pilot_saves_iterations_and_changes_no_estimate(options, monkeypatch):
    X, Y = make_data(1, n=1200, steps=6, persistent=1.5 * bool(options))
    monkeypatch.setattr(budget, "_PLENTY", 1000)
    expected = jbgp.fit(X, Y, ar_order=1, **options)
    monkeypatch.setattr(pilot, "_FEWEST_SITES", 1000)
    monkeypatch.setattr(pilot, "_SHARE", 0.3)
    found = jbgp.fit(X, Y, ar_order=1, **options)
    assert found.rank == 96 and found.iterations < expected.iterations
    assert_allclose([*found.coef, *found.theta], [*expected.coef, *expected.theta], rtol=2e-3)
    assert_allclose(jbgp.predict(found, X_NEW).mean, jbgp.predict(expected, X_NEW).mean, atol=1e-4)
