"""The quick forms of a history surface's derivatives, and the score test that spares a fit with Z_t."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import slow_but_first

from jbgp import Matern, PowerExponential
from jbgp._base.precision import run
from jbgp._data.cells import Locations
from jbgp._effects.anchor_cells import AnchorCells
from jbgp._effects.history import HistorySurface
from jbgp._effects.interface import PastFeatures
from jbgp._effects.score_tests import Residuals, best_net_gain
from jbgp._effects.surface import clocks
from jbgp._search.constants import UNCHECKED_MARGIN
from jbgp._solvers.placement import Placement


@pytest.mark.parametrize(("orthogonal_to", "features"), slow_but_first((None, 2), ("linear", 1), (None, 0)))
def test_the_sums_over_the_covariances_give_what_differentiating_the_features_does(orthogonal_to, features):
    generator = np.random.default_rng(0)
    cells = Locations(generator.random((5, 2)) - 0.5, np.arange(4.0), generator.random((4, 5, 3, 2)))
    anchors = AnchorCells(generator.random((6, 2)) - 0.5, clocks(np.arange(6.0) % 4), generator.random((6, features)))
    kernel = PowerExponential() if orthogonal_to else Matern(2.5)
    surface = HistorySurface(kernel, orthogonal_to, 4, PastFeatures(("a", "b")[:features], has_summaries=True))
    alpha = generator.normal(size=(4, 5, 3, 1))
    weights = generator.random((4, 5, 3, 1))

    def factored(point):
        values = {"persistent_variance": point[0], "persistent_theta": point[1:3], "history_theta": point[5:]}
        return surface.build(values | {"step_theta": point[3], "onset_theta": point[4]}, anchors).factored(cells)

    def objective(F):
        """Like a fit's, it depends on the features only through F F′."""
        return jnp.sum(weights * F**2) + jnp.sum(jnp.sum(alpha * F, axis=(0, 1, 2)) ** 2)

    def latent(F):
        return F @ jnp.sum(alpha * F, axis=(0, 1, 2))

    def both(point):
        here = factored(point)
        shift = here.shift(alpha, Placement())
        changes = jax.jacfwd(lambda at: shift.summary(factored(at)))(point)
        _, pull_back = jax.vjp(lambda at: factored(at).factors, point)
        (gradient,) = pull_back(here.pull_back(jax.grad(objective)(here.dense())))
        quick = gradient, shift.expand(jax.tree.map(lambda change: jnp.moveaxis(change, -1, 0), changes))
        return quick, jax.jacfwd(lambda at: (objective(factored(at).dense()), latent(factored(at).dense())))(point)

    quick, slow = run(both, generator.uniform(0.5, 2.0, 5 + features))
    for found, expected in zip(quick, slow, strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def net_gain(seed, deviation):
    """That of a Z_t which follows the first of eight inputs alone."""
    generator = np.random.default_rng(seed)
    sites = generator.random((60, 8)) - 0.5
    waves = np.stack([np.sin(6 * sites[:, 0]), np.cos(6 * sites[:, 0])])
    residuals = generator.normal(size=(30, 60)) + deviation * generator.normal(size=(30, 2)) @ waves
    return best_net_gain(Residuals(sites, residuals, np.ones((30, 60)), np.zeros((60, 60)), 1.0), 2.0)


def test_the_score_test_finds_a_weak_shock_along_one_of_many_inputs_and_seldom_one_that_is_not_there():
    assert sum(net_gain(seed, 0.25) > UNCHECKED_MARGIN for seed in range(20)) >= 18
    assert sum(net_gain(seed, 0.0) > UNCHECKED_MARGIN for seed in range(40)) <= 2
