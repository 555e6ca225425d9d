"""Inputs that span decades: the model takes their logarithm, and the user never sees it."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import distributions

import jbgp
from jbgp._data.scaling import Scaling, is_even_in_logs

GENERATOR = np.random.default_rng(0)
RUNS = {"rate": 10 ** GENERATOR.uniform(-1, 3, 60), "leaving": GENERATOR.uniform(0.1, 0.4, 60)}
NEW = {"rate": np.array([0.3, 3, 30, 300]), "leaving": np.full(4, 0.25)}


def simulate(kind, rate, leaving, seed=1):
    generator = np.random.default_rng(seed)
    size = np.zeros(len(leaving), int)
    days = []
    for _ in range(14):
        size = size - generator.binomial(size, leaving) + generator.poisson(rate, len(size))
        days.append(size if kind == "counts" else generator.random(len(size)) < np.log1p(size) / 9)
    return np.transpose(days)


def logged(inputs):
    return inputs | {"rate": np.log(inputs["rate"])}


@pytest.fixture(scope="module", params=["counts", "binary"])
def models(request):
    Y = simulate(request.param, **RUNS)
    return request.param, jbgp.fit_emulator(RUNS, Y), jbgp.fit_emulator(logged(RUNS), Y)


def test_the_emulator_is_the_one_of_the_logarithm(models):
    kind, model, by_hand = models
    history = simulate(kind, **NEW)
    assert_allclose(model.coef, by_hand.coef, rtol=1e-4, atol=1e-6)
    assert_allclose(jbgp.predict(model, NEW, history).mean, jbgp.predict(by_hand, logged(NEW), history).mean, rtol=1e-4)
    assert "log_inputs=['rate']" in str(model.summary()) and "decades" not in str(model.summary())
    assert np.isfinite(jbgp.predict(model, NEW | {"rate": np.zeros(4)}, history).mean).all()


@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
def test_a_calibration_and_its_next_runs_are_in_the_users_units(models):
    kind, model, by_hand = models
    leaving = np.linspace(0.15, 0.35, 20)
    field = {"leaving": leaving}, simulate(kind, 2.0, leaving), ["rate"]
    found = jbgp.calibrate(model, *field, bounds=(0.2, 500))
    expected = jbgp.calibrate(by_hand, *field, bounds=np.log([0.2, 500]))
    assert found.interval()[0] < 2 < found.interval()[1]
    assert_allclose(np.log([found.estimate, *found.interval()]), [expected.estimate, *expected.interval()], atol=1e-3)
    assert_allclose(found.stderr, expected.stderr * found.estimate, rtol=1e-3)
    assert_allclose(found.bounds, [[0.2, 500]])
    assert_allclose(np.log(jbgp.next_inputs(model, 4)[:, 0]), jbgp.next_inputs(by_hand, 4)[:, 0], atol=1e-6)
    assert 0.5 < np.median(jbgp.next_inputs(model, 5, calibration=found)[:, 0]) < 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
@pytest.mark.parametrize("prior", [None, distributions.LogNormal(1.0, 1.0)])
def test_priors_are_densities_in_the_users_units(prior):
    held = {"variance": 0, "persistent_variance": 1e-4, "persistent_theta": 1.0}
    model = jbgp.fit(RUNS, simulate("binary", **RUNS), persistent=True, fixed=held, log_inputs="rate")
    series = np.array([[0, 1, 0, 0, 1, 0] + [np.nan] * 8])
    rates = np.geomspace(RUNS["rate"].min(), RUNS["rate"].max(), 400)
    logs = jax.vmap(lambda rate: jbgp.log_likelihood(model, {"rate": rate[None], "leaving": [0.25]}, series))(rates)
    weights = rates * np.exp(logs + (0 if prior is None else prior.log_prob(rates)))
    result = jbgp.calibrate(model, {"leaving": [0.25]}, series, ["rate"], method="bayes", priors=prior, key=0)
    assert_allclose(np.log(result.draws).mean(), np.average(np.log(rates), weights=weights), atol=0.25)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (10 ** GENERATOR.uniform(-6, -4, 40), True),
        (np.repeat([0, 0.1, 1, 10, 100], 8), True),
        (-np.geomspace(1, 50, 30), True),
        (np.geomspace(1, 5, 30), False),
        (np.linspace(1e-3, 1, 30), False),
        (np.repeat([0.01, 0.5, 1], 50), False),
        (np.repeat([0.001, 1], 50), False),
        (np.sinh(np.linspace(-8, 8, 40)), False),
    ],
)
def test_a_logarithm_is_taken_only_of_a_design_that_is_even_in_it(column, expected):
    assert is_even_in_logs(column) == expected


def test_uniform_designs_that_reach_towards_zero_are_left_alone():
    assert not any(is_even_in_logs(np.random.default_rng(seed).random(40)) for seed in range(500))


@given(st.floats(-5, 2000), st.sampled_from([-1, 1]))
def test_the_scaling_rises_smoothly_and_can_be_undone(value, sign):
    inputs = sign * np.array([[0.0, 1.0], [0.5, 2.0], [1000.0, 3.0]])
    scaling = Scaling.of_box(np.sort(inputs[[0, -1]].T), inputs, [0], None)
    point = sign * np.array([value, 2.5])
    assert_allclose(scaling.undo(scaling(point)), point, atol=1e-12)
    assert_allclose(2e-6 / (scaling(point + 1e-6) - scaling(point - 1e-6)), scaling.slope(point), rtol=1e-4)
    assert_allclose(scaling.bounds, np.sort(inputs[[0, -1]].T), atol=1e-12)


@pytest.mark.parametrize(("log_inputs", "message"), [(["size"], "not an input"), (0, "values of one sign")])
def test_a_logarithm_that_cannot_be_taken_is_refused(log_inputs, message):
    with pytest.raises(ValueError, match=f"log_inputs has .*{message}"):
        jbgp.fit(logged(RUNS), simulate("binary", **RUNS), log_inputs=log_inputs)
