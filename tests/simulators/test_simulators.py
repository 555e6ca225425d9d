import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import logit

from jbgp.simulators import cell_adhesion, friedman_study, gp_study


def test_without_memory_adhesion_has_the_closed_form():
    durations = np.array([0.2, 1.0, 8.0])
    X = np.array([[50, 0.5, 5, duration, 1, 0] for duration in durations])
    Y = cell_adhesion(0, X, replicates=2000, contacts=50)
    expected = 1 - np.exp(-0.3 / 0.5 * (1 - np.exp(-0.5 * durations)))
    assert_allclose(Y.mean(axis=(1, 2)), expected, atol=0.005)
    assert_allclose((Y[..., 1:] * Y[..., :-1]).mean(axis=(1, 2)), expected**2, atol=0.005)


def test_with_memory_adhesion_follows_the_master_equation():
    gain, loss, half_life, duration, wait, proofreading = controls = (10, 2, 3, 1.5, 1, 2)
    most, decay = 30, np.log(2) / half_life
    rates = np.zeros((2, most, 2, most))
    for active, bonds in np.ndindex(2, most):
        rates[active, bonds, active, min(bonds + 1, most - 1)] += 0.3 * gain**active
        rates[active, bonds, active, max(bonds - 1, 0)] += 0.5 * bonds * loss**active
        rates[active, bonds, 1 - active, bonds] = decay if active else bonds * proofreading
    rates = rates.reshape(2 * most, -1)
    ends = expm((rates - np.diag(rates.sum(axis=1))) * duration).reshape(2, most, 2, most)[:, 0]
    adhere, stay = ends[..., 1:].sum(axis=-1), np.exp(-decay * wait)
    waiting = np.array([[1, 0], [1 - stay, stay]])
    first, second = adhere[0].sum(), ends[0].sum(axis=-1) @ waiting @ adhere.sum(axis=1)
    both = adhere[0] @ waiting @ adhere.sum(axis=1)
    Y = cell_adhesion(0, [controls], replicates=200_000, contacts=2)[0]
    assert both > first * second + 0.03
    assert_allclose([*Y.mean(axis=0), Y.prod(axis=1).mean()], [first, second, both], atol=0.004)


def test_a_negative_rate_is_named():
    with pytest.raises(ValueError, match="'Kc'"):
        cell_adhesion(0, [[1, 1, 1, 1, 1, -1]])


@pytest.mark.parametrize("n", [10, 3000])
def test_the_gp_study_has_the_stated_covariance(n):
    study = gp_study(0, n, steps=3000, n_test=4)
    lag = np.pad(study.Y_test, [(0, 0), (1, 0)])[:, :-1]
    z = logit(study.p_test) - 0.8 * lag - (0.5 + study.X_test @ [-3, 2, -2, 1, 0.5])[:, None]
    expected = np.exp(-((study.X_test[:, None] - study.X_test) ** 2 / [0.5, 1, 1.5, 2, 2.5]).sum(axis=-1))
    assert_allclose(z @ z.T / 3000, expected, atol=0.09)


def test_the_friedman_surface_persists_with_a_memory_of_one():
    study = friedman_study(0)
    surface = logit(study.p_test) - np.pad(study.Y_test, [(0, 0), (1, 0)])[:, :-1]
    assert_allclose(surface, np.tile(surface[:, :1], 20), atol=1e-9)
