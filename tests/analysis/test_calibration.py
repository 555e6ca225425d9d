import jax
import naive
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from scipy import optimize
from scipy.special import expit
from support import X_NEW, error_covariance_at

import jbgp

NAMES = ["load", "tilt", "rate"]


def simulate(seed, X, replicates=5, effect=lambda c: 0.3 * (c - 15), bias=0.0):
    """The third input is on the scale 10 to 20."""
    generator, (a, b, c) = np.random.default_rng(seed), np.asarray(X).T[..., None]
    logit = np.sin(2 * np.pi * a) + 4 * (b - 0.5) * (2 * a - 1) + effect(c) - 0.4 + bias
    Y = np.zeros((len(X), replicates, 9))
    for step in range(8):
        Y[..., step + 1] = generator.random(Y.shape[:2]) < expit(logit + 0.8 * Y[..., step])
    return Y[..., 1:]


TRAINING = pd.DataFrame(np.random.default_rng(0).random((60, 3)) * [1, 1, 10] + [0, 0, 10], columns=NAMES)
CONTROLS = np.random.default_rng(1).random((25, 2))


def field(rate):
    return np.c_[CONTROLS, np.full(25, rate)]


def emulator(**options):
    return jbgp.fit(TRAINING, simulate(2, TRAINING, **options), ar_order=1, persistent=True)


@pytest.fixture(scope="module")
def fitted():
    return emulator()


@pytest.fixture(scope="module")
def observed():
    return simulate(3, field(16.0))


@pytest.fixture(scope="module")
def result(fitted, observed):
    return jbgp.calibrate(fitted, CONTROLS, observed, parameters=[2])


def test_the_estimate_maximises_the_log_likelihood(fitted, observed, result):
    best = optimize.minimize_scalar(lambda c: -jbgp.log_likelihood(fitted, field(c), observed), bounds=(11, 19))
    assert_allclose([*result.estimate, result.losses[0]], [best.x, best.fun], atol=1e-3)
    lower, upper = result.interval(0.95)
    assert lower[0] < 16 < upper[0] < lower[0] + 2 and result.identified.all() and not result.on_bound.any()
    assert "share the training runs' Z_t" in str(result)


def test_names_select_parameters_and_field_columns(fitted, observed, result):
    controls = pd.DataFrame(CONTROLS[:, ::-1], columns=["tilt", "load"])
    named = jbgp.calibrate(fitted, controls, observed, ["rate"], bounds={"rate": (12, 19)})
    assert named.names == ("rate",)
    assert_allclose(named.estimate, result.estimate, atol=1e-3)


def test_the_emulators_error_does_not_average_out(fitted, result):
    plenty = jbgp.calibrate(fitted, CONTROLS, simulate(4, field(16.0), replicates=2000), [2])
    assert 0.4 * result.stderr[0] < plenty.stderr[0] < result.stderr[0]


def test_the_error_covariance_matches_the_naive_one(lasting_data, lasting_model):
    history = np.random.default_rng(0).integers(0, 2, (4, 14)).astype(float)
    directions = np.random.default_rng(1).normal(size=(4, 14, 1, 2))
    _, covariance = naive.Naive(*lasting_data, lasting_model.parameters).latent(X_NEW, history)
    flat = directions.reshape(-1, 2)
    assert_allclose(error_covariance_at(lasting_model, history, directions), flat.T @ covariance @ flat, rtol=1e-3)


@pytest.mark.slow
def test_a_field_with_its_own_z_is_less_informative(model):
    Y = jbgp.emulate(model, np.repeat(np.c_[CONTROLS[:, 0], np.full(25, 0.5)], 5, axis=0), 0, 1).y.reshape(25, 5, -1)
    same = jbgp.calibrate(model, CONTROLS[:, 0], Y, [1])
    with pytest.warns(jbgp.IdentifiabilityWarning):
        own = jbgp.calibrate(model, CONTROLS[:, 0], Y, [1], same_z=False)
    assert own.stderr[0] > 2 * same.stderr[0] and "their own Z_t" in str(own)


@pytest.mark.slow
def test_two_unknowns_in_any_order(fitted):
    Y = simulate(5, np.c_[CONTROLS[:, 0], np.tile([0.7, 13.0], (25, 1))], replicates=20)
    found = jbgp.calibrate(fitted, CONTROLS[:, 0], Y, [2, 1])
    assert np.all(np.abs(found.estimate - [13.0, 0.7]) < 3 * found.stderr) and np.all(found.stderr < [0.7, 0.1])


@pytest.mark.slow
def test_l2_agrees_with_the_likelihood_when_the_model_is_right(fitted, observed, result):
    found = jbgp.calibrate(fitted, CONTROLS, observed, [2], method="l2")
    assert abs(found.estimate - result.estimate) < result.stderr
    assert_allclose(found.stderr, result.stderr, rtol=0.3)


def test_field_runs_that_disagree_widen_the_interval(fitted, result):
    scattered = simulate(3, field(16.0) + np.outer(np.resize([-3, 3], 25), [0, 0, 1]))
    assert jbgp.calibrate(fitted, CONTROLS, scattered, [2]).stderr[0] > 1.5 * result.stderr[0]


def test_a_bound_is_flagged(fitted, observed):
    with pytest.warns(jbgp.IdentifiabilityWarning, match="rate ended on a bound"):
        found = jbgp.calibrate(fitted, CONTROLS, observed, [2], bounds=(10, 14))
    assert found.on_bound.all() and found.estimate[0] == pytest.approx(14)


def test_an_inert_parameter_is_flagged():
    with pytest.warns(jbgp.IdentifiabilityWarning) as caught:
        found = jbgp.calibrate(
            emulator(effect=np.zeros_like), CONTROLS, simulate(3, field(16.0), effect=np.zeros_like), [2]
        )
    assert not found.identified.any() and "rate is not identified" in str(caught[0].message)


@pytest.mark.slow
def test_an_optimum_at_a_rough_kernels_kink_counts_as_converged():
    """The field lies above the simulator's peak, and the emulator's peak is at a training input."""

    def tent(c):
        return 1 - 0.6 * abs(c - 15)

    runs = simulate(2, TRAINING, effect=tent)
    rough = jbgp.fit(TRAINING, runs, ar_order=1, persistent=True, kernel=jbgp.Matern(0.5))
    with pytest.warns(jbgp.IdentifiabilityWarning):  # A peak has little slope to tell values apart by.
        found = jbgp.calibrate(rough, CONTROLS, simulate(3, field(15.0), effect=tent, bias=0.5), [2], starts=2)
    assert found.converged and abs(TRAINING["rate"] - found.estimate[0]).min() < 1e-3
    assert abs(found.estimate[0] - 15) < 1


def test_mirror_optima_are_both_reported():
    def bowl(c):
        return 0.12 * (c - 15) ** 2 - 1

    with pytest.warns(jbgp.IdentifiabilityWarning, match="distinct optima"):
        found = jbgp.calibrate(emulator(effect=bowl), CONTROLS, simulate(3, field(18.0), effect=bowl), [2])
    assert_allclose(np.sort(found.optima[:2, 0]), [12, 18], atol=0.6)
    assert found.interval()[0] < 12 and found.interval()[1] > 18


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_bayes_combines_the_prior_with_the_likelihood_and_the_emulators_error(fitted, observed, result):
    prior = distributions.Normal(15.0, 0.4)
    found = jbgp.calibrate(fitted, CONTROLS, observed, [2], method="bayes", key=0, priors={"rate": prior})
    precision = 0.4**-2 + result.stderr**-2
    assert found.draws.shape == (2, 500, 1)
    assert_allclose(found.estimate, (15 / 0.4**2 + result.estimate / result.stderr**2) / precision, atol=0.1)
    assert_allclose(found.stderr, precision**-0.5, rtol=0.2)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_discrepancy_widens_the_interval_to_cover_a_biased_field(fitted):
    Y = simulate(3, field(14.0), bias=0.6)
    assert jbgp.calibrate(fitted, CONTROLS, Y, [2]).interval()[0] > 14
    found = jbgp.calibrate(
        fitted, CONTROLS, Y, [2], method="bayes", key=0, discrepancy=True, num_chains=1, num_warmup=200
    )
    assert found.interval()[0] < 14 < found.interval()[1]


@pytest.mark.slow
def test_field_data_that_start_late_are_placed_by_start_or_by_labels(data):
    X, Y = data
    near = np.abs(X[:, 0] - 0.5) < 0.25
    model, late = jbgp.fit(X, pd.DataFrame(Y, columns=range(1, 13)), ar_order=1), Y[near, 4:]
    expected = jbgp.calibrate(model, X[near, 1], np.c_[np.full((len(late), 4), np.nan), late], [0])
    units, times = np.indices(late.shape).reshape(2, -1)
    table = pd.DataFrame({"unit": units, "time": times + 5, "x1": X[near, 1][units], "y": late.ravel()})
    for arguments in (
        jbgp.from_long(table),
        jbgp.from_long(table, start=1),
        (X[near, 1], pd.DataFrame(late, columns=range(5, 13))),
    ):
        assert_allclose(jbgp.calibrate(model, *arguments, [0]).estimate, expected.estimate)
    with pytest.warns(jbgp.JbgpWarning) as caught:
        notes = jbgp.calibrate(model, X[near, 1], late, [0]).notes
    assert "assumed to be steps 1 to 8" in notes[0] and "start=" in notes[0] and str(caught[0].message) == notes[0]


@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
def test_one_field_series_may_be_flat(model, data):
    series = data[1][0]
    flat, row = (jbgp.calibrate(model, None, y, [0, 1], starts=2) for y in (series, series[None]))
    assert_allclose([flat.estimate, flat.stderr], [row.estimate, row.stderr])
    with pytest.raises(ValueError, match=r"one series of 7 steps.*\(1, 7\).*7 runs of one step.*\(7, 1\)"):
        jbgp.calibrate(model, None, series[:7], [0, 1])


def test_field_inputs_outside_the_box_are_named(fitted, observed):
    moved = CONTROLS.copy()
    moved[0, 1] = 1.5
    with pytest.warns(jbgp.JbgpWarning, match=r"extrapolation: tilt reaches 1\.5"):
        assert "extrapolation" in jbgp.calibrate(fitted, moved, observed, [2]).notes[0]


@pytest.mark.slow
def test_the_likelihood_fits_in_a_users_numpyro_model(fitted, observed, result):
    def own_model():
        rate = numpyro.sample("rate", distributions.Uniform(10, 20))
        numpyro.factor("field", jbgp.log_likelihood(fitted, jax.numpy.asarray(field(0.0)).at[:, 2].set(rate), observed))

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(own_model), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert_allclose(mcmc.get_samples()["rate"].mean(), result.estimate, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["speed"]}, "'speed'.*'load', 'tilt', 'rate'"),
        ({"parameters": [2, "rate"]}, "repeats"),
        ({"X_field": field(1.0)}, r"X_field has shape \(25, 3\).*load, tilt"),
        ({"method": "bayes"}, "key=None"),
        ({"discrepancy": True}, "method='bayes'"),
        ({"method": "bayes", "priors": [distributions.Uniform(0, 1)]}, "no mass"),
        ({"bounds": (3, 1)}, "bounds for 'rate'"),
    ],
)
def test_bad_input_is_named(fitted, observed, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jbgp.calibrate(fitted, **{"X_field": CONTROLS, "Y_field": observed, "parameters": [2]} | options)


@pytest.mark.parametrize("response", ["binary", "poisson"])
def test_a_plain_model_of_a_simulator_is_given_the_surface_that_it_lacks(response):
    def runs(seed, X):
        series = simulate(seed, X)
        return series[:, 0] if response == "binary" else np.random.default_rng(seed).poisson(2 * series.sum(axis=1))

    plain = jbgp.fit(TRAINING, runs(2, TRAINING), ar_order=1, response=response)
    richer = jbgp.fit_emulator(TRAINING, runs(2, TRAINING), response=response, initial=0, interaction_order=0)
    found, expected = (jbgp.calibrate(model, CONTROLS, runs(3, field(16.0)), ["rate"]) for model in (plain, richer))
    assert_allclose([found.estimate, *found.interval()], [expected.estimate, *expected.interval()], rtol=1e-6)
    assert found.interval()[0] < 16 < found.interval()[1]
    assert "fitted again" in found.notes[0] and not expected.notes
    assert_allclose(*(jbgp.next_inputs(model, 2, calibration=found) for model in (plain, richer)))


@pytest.mark.slow
def test_a_deterministic_simulator_is_calibrated():
    """Its counts are all but certain, which makes the loss's curvature enormous."""

    def pulse(X):
        speed, height = np.transpose(X)[..., None]
        return np.round((20 + 40 * height) / np.cosh((0.4 + 0.5 * speed) * np.arange(14) - 4))

    X = np.random.default_rng(4).random((60, 2))
    result = jbgp.calibrate(jbgp.fit_emulator(X, pulse(X)), None, pulse([[0.6, 0.3]]), [0, 1])
    assert_allclose(result.estimate, [0.6, 0.3], atol=0.05)
