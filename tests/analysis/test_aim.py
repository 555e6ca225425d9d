"""The emulator's share of a calibration's variance, and the runs that reduce it."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import make_wearing_data

import jbgp

CONTROLS, STEPS, REPLICATES = np.linspace(0.1, 0.45, 8), 4, 4


def simulate(seed, X, replicates=REPLICATES):
    generator, (control, unknown) = np.random.default_rng(seed), X.T[..., None, None]
    logit = np.sin(7 * control + 0.1 * unknown + 0.5 * np.arange(STEPS)) + 0.3 * (unknown - 15)
    return (generator.random((len(X), replicates, STEPS)) < expit(logit)).astype(float)


def field(value):
    return np.c_[CONTROLS, np.full(len(CONTROLS), value)]


X = np.random.default_rng(0).random((25, 2)) * [1, 10] + [0, 10]
Y, Y_FIELD = simulate(1, X), simulate(2, field(16.0), 200)
FIXED = {"variance": 0.3, "theta": [0.1, 200.0], "persistent_variance": 1.0, "persistent_theta": [0.1, 100.0]}


@pytest.fixture(scope="module")
def fitted():
    return jbgp.fit(X, Y, persistent=True, fixed=FIXED, box=[(0, 1), (10, 20)])


@pytest.fixture(scope="module")
def result(fitted):
    return jbgp.calibrate(fitted, CONTROLS, Y_FIELD, [1])


def naive_variances(value, runs):
    """The emulator's part of the estimate's variance: now, and after a run at each of `runs`, or at all of them."""
    model = naive.Naive(X, Y, FIXED, order=0)

    def latent(inputs):
        mean, covariance = model.latent(inputs, np.zeros((len(inputs), STEPS)))
        p, spread = naive.logit_normal(mean, np.diag(covariance))
        return p, p * (1 - p) - spread, covariance

    p, weight, covariance = latent(np.vstack([field(value), runs]))
    slope, size = (latent(field(value + 1e-3))[0] - latent(field(value - 1e-3))[0]) / 2e-3, len(CONTROLS) * STEPS
    leverage = slope / (p * (1 - p))[:size]
    effect = leverage * weight[:size] / (leverage @ slope)
    now, cross = effect @ covariance[:size, :size] @ effect, effect @ covariance[:size]
    noisy = covariance + np.diag(1 / (REPLICATES * weight))

    def after(cells):
        return now - cross[cells] @ np.linalg.solve(noisy[np.ix_(cells, cells)], cross[cells])

    cells = np.arange(size, len(p))
    return now, np.array([after(own) for own in cells.reshape(-1, STEPS)]), after(cells)


def test_the_share_is_the_naive_one_and_follows_the_field_data(fitted, result):
    now = naive_variances(result.estimate[0], X[:1])[0]
    assert_allclose(result.emulator_share * result.stderr**2, now, rtol=0.01)
    few = jbgp.calibrate(fitted, CONTROLS, Y_FIELD[:, :1], [1])
    assert few.emulator_share < 0.6 and result.emulator_share > 0.9
    assert_array_equal(result.summary()["emulator_share"], result.emulator_share)


def test_the_runs_remove_nearly_as_much_variance_as_the_best_would(fitted, result):
    candidates = np.random.default_rng(3).random((60, 2)) * [1, 10] + [0, 10]
    now, after_each, _ = naive_variances(result.estimate[0], candidates)
    chosen = jbgp.next_inputs(fitted, 8, candidates=candidates, calibration=result)
    assert len(np.unique(chosen, axis=0)) == 8
    first = now - naive_variances(result.estimate[0], chosen[:1])[2]
    assert first > 0.9 * (now - after_each.min()) > 2 * (now - after_each.mean())
    general = jbgp.next_inputs(fitted, 8, candidates=candidates)
    assert naive_variances(result.estimate[0], chosen)[2] < 0.75 * naive_variances(result.estimate[0], general)[2]


@pytest.mark.slow
def test_by_default_they_lie_near_the_field_and_inside_the_box(fitted, result):
    chosen = jbgp.next_inputs(fitted, 12, calibration=result)
    assert np.abs(chosen[:, 1] - result.estimate).max() < 3 * result.stderr[0] and chosen[:, 0].max() < 0.55
    assert np.ptp(chosen[:, 0]) > 0.15
    assert jbgp.next_inputs(fitted, 3, calibration=result, box=[(0, 1), (10, 12)])[:, 1].max() <= 12


@pytest.mark.slow
def test_the_fields_own_z_is_not_the_emulators(fitted, result):
    apart = jbgp.calibrate(fitted, CONTROLS, Y_FIELD, [1], same_z=False)
    assert apart.emulator_share < result.emulator_share - 0.2


@pytest.mark.slow
def test_replicates_in_the_field_add_little_memory_although_each_has_its_own_past(wearing_model, monkeypatch):
    X_field, Y_field = make_wearing_data(1, n=200, second=0.5)
    halves = X_field[:, 0].argsort().reshape(2, 100)
    found = jbgp.calibrate(wearing_model, X_field[halves, 0].mean(axis=1), Y_field[halves], [1], starts=2)
    monkeypatch.setenv("JBGP_MEMORY_GIB", "0.5")
    chosen = jbgp.next_inputs(wearing_model, 4, calibration=found)
    assert np.abs(chosen[:, 1] - found.estimate).max() < 3 * found.stderr[0]


def test_a_calibration_of_other_inputs_is_refused(model, result):
    with pytest.raises(ValueError, match=r"calibration is of a model whose.*Call jbgp.calibrate"):
        jbgp.next_inputs(model, calibration=result)
    with pytest.raises(TypeError, match="calibration is a float"):
        jbgp.next_inputs(model, calibration=0.5)
