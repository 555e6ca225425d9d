"""Where the features of a low rank rest."""

import naive
import numpy as np
from numpy.testing import assert_allclose

import jbgp
from jbgp._effects import anchors
from jbgp._kernels.process import Process

SITES = np.random.default_rng(0).random((400, 3)) - 0.5
THETA = np.array([0.3, 0.6, 1.5])


def process(kernel=None, **options):
    return Process(np.array(1.7), THETA, kernel or jbgp.PowerExponential(), None, **options)


def test_each_pivot_has_the_most_variance_left():
    sites = SITES[:100]
    left = 1.7 * naive.power_exponential(sites, sites, THETA)
    for anchor in (found := anchors.pivots(process(), sites, 12)):
        index = np.argmax(left.diagonal())
        assert (anchor == sites[index]).all()
        left = left - np.outer(left[index], left[index]) / left[index, index]
    assert_allclose(anchors.left_out(process(), sites, found), left.diagonal().mean(), rtol=1e-6)


def test_moved_anchors_leave_out_less_at_new_inputs_and_keep_their_levels():
    fitted, new = np.split(np.column_stack([SITES[:, :2], np.round(2 * SITES[:, 2]) / 2]), 2)
    found = [anchors.pivots(gp := process(levels=(0, 0, 3)), fitted, 24)]
    found.append(anchors.drawn_in(gp, fitted, found[-1]))
    pivots, drawn_in = (anchors.left_out(gp, new, at) for at in found)
    assert drawn_in < pivots
    assert (found[1][:, 2] == found[0][:, 2]).all()
