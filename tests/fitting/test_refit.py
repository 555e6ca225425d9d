"""`refit` is `fit` as a pure function."""

import inspect

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from scipy.special import expit
from support import X_NEW, make_data, make_moving_data, make_series

import jbgp
from jbgp._model import read_outputs


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def assert_same_fit(found, expected, tolerance):
    """Coefficients are measured in standard errors."""
    assert found.converged
    assert np.abs((found.coef - expected.coef) / expected.stderr).max() < 10 * tolerance
    assert_allclose(found.stderr, expected.stderr, rtol=10 * tolerance)
    one, other = (jbgp.predict(model, X_NEW) for model in (found, expected))
    assert_allclose([one.mean, one.variance], [other.mean, other.variance], atol=tolerance)


def test_it_matches_fit_on_other_data(model):
    X, Y = make_data(4, missing=0.05)
    found = jbgp.refit(model, X, Y)
    expected = jbgp.fit(X, Y, ar_order=1, box=(0, 1))
    assert_same_fit(found, expected, 1e-4)
    assert_allclose([found.variance, *found.theta, found.aic], [expected.variance, *expected.theta, expected.aic], 1e-3)
    assert_allclose(found.summary().parameters["upper"], expected.summary().parameters["upper"], rtol=1e-2)
    assert_same_fit(jbgp.refit(model), model, 1e-4)


def with_series():
    generator = np.random.default_rng(0)
    X = generator.random((20, 2))
    return X, make_series(generator, np.broadcast_to((X @ [2.0, -2.0])[:, None, None], (20, 3, 12)), 1.0, 0.7)


CASES = {
    "laplace": (lambda: make_data(1, persistent=1.5), {"method": "laplace", "persistent": True}, 1e-4),
    "bayes": (make_data, {"method": "bayes", "fixed": {"theta": {"x1": 0.4}}}, 1e-3),
    "evolving": (make_moving_data, {"evolving": True}, 1e-2),  # The two fits keep different features.
    "series": (with_series, {"series_effect": True, "fixed": {"variance": 0}}, 1e-4),
    "low rank": (lambda: make_data(2, n=170, steps=14), {}, 1e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_matches_fit_with_every_kind_of_model(case, tmp_path):
    make, options, tolerance = CASES[case]
    X, Y = make()
    fewer = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
    model, expected = (jbgp.fit(X, series, ar_order=1, **options) for series in (Y, fewer))
    jbgp.save(jbgp.refit(model, Y=fewer), tmp_path / "model")
    assert_same_fit(found := jbgp.load(tmp_path / "model"), expected, tolerance)
    for name, value in expected.parameters.items():
        assert_allclose(found.parameters[name], value, rtol=0.01, err_msg=name)


@pytest.mark.slow
def test_a_part_that_is_switched_off_stays_off_until_the_data_call_for_it():
    (X, still), (_, moving) = (make_data(5, persistent=2.0, deviation=deviation) for deviation in (0.0, 1.5))
    model, expected = (jbgp.fit(X, Y, ar_order=1, persistent=True) for Y in (still, moving))
    assert jbgp.refit(model).variance == pytest.approx(model.variance) and model.variance < 1e-3 < 1 < expected.variance
    assert_same_fit(jbgp.refit(model), model, 1e-3)
    assert_same_fit(jbgp.refit(model, Y=moving), expected, 1e-3)


def test_trouble_is_reported(data, model):
    X, Y = data
    with pytest.warns(jbgp.SeparationWarning):
        assert np.abs(jbgp.refit(model, Y=np.tile(X[:, :1] > 0.5, 12)).coef).max() < 100
    with pytest.raises(ValueError, match="Y is all 0"):
        jbgp.refit(model, Y=0 * Y)
    with pytest.raises(ValueError, match="Pass Y as well"):
        jbgp.refit(model, X[:5])


@pytest.mark.slow
def test_an_unconverged_search_says_so(data):
    with pytest.warns(jbgp.ConvergenceWarning):
        assert not jbgp.refit(jbgp.fit(*data, ar_order=1, max_iterations=2), Y=1 - data[1]).converged


@pytest.mark.quick
def test_a_batch_of_data_sets_is_one_call_in_single_precision(model):
    sets = [make_data(seed) for seed in (4, 6, 7)]
    batch = jax.jit(jax.vmap(jbgp.refit, (None, 0, 0)))(model, *map(np.stack, zip(*sets, strict=True)))
    assert batch.converged.all() and batch.rank is None and batch.theta.dtype == np.float32
    for index, (X, Y) in enumerate(sets):
        expected = jbgp.fit(X, Y, ar_order=1, box=(0, 1))
        assert_same_fit(member(batch, index), expected, 2e-3)
        assert_allclose([*batch.coef[index], batch.bic[index]], [*expected.coef, expected.bic], atol=0.02)
    with pytest.raises(ValueError, match="batch of models"):
        inspect.unwrap(read_outputs)(batch)  # past the tests' own check of shapes


@pytest.mark.slow
@pytest.mark.parametrize("case", ["pql", "bayes", "evolving"])
def test_the_gradient_in_the_inputs_passes_through_the_estimates(case):
    make, options, _ = CASES.get(case, (make_data, {}, 0))
    X, Y = make()
    model, direction = jbgp.fit(X, Y, ar_order=1, **options), np.random.default_rng(0).normal(size=X.shape)

    def score(X, again=jbgp.refit):
        return jbgp.predict(again(model, X=X), X_NEW, steps=3).variance.sum()

    def slope(again):
        return (score(X + 1e-5 * direction, again) - score(X - 1e-5 * direction, again)) / 2e-5

    with jax.enable_x64():
        found = np.vdot(jax.jit(jax.grad(score))(X), direction)
    assert_allclose(found, slope(jbgp.refit), rtol=1e-4)
    assert abs(found / slope(jbgp.condition) - 1) > 0.01


def test_new_data_that_are_not_separated_lose_the_ridge(data, model):
    with pytest.warns(jbgp.SeparationWarning):
        separated = jbgp.refit(model, Y=np.tile(data[0][:, :1] > 0.5, 12))
    assert_same_fit(jbgp.refit(separated, Y=data[1]), model, 1e-3)


@pytest.mark.slow
def test_the_gradient_in_single_precision_with_an_input_that_has_no_effect(data):
    X, Y = data
    model = jbgp.fit(X, Y, ar_order=1, fixed={"theta": {"x1": np.inf}})
    direction = np.random.default_rng(0).normal(size=X.shape)

    def variance(X):
        return jbgp.refit(model, X=X).variance

    expected = (variance(X + 1e-5 * direction) - variance(X - 1e-5 * direction)) / 2e-5
    assert_allclose(np.vdot(jax.jit(jax.grad(variance))(X), direction), expected, rtol=0.02)


@pytest.mark.slow
def test_data_sets_can_be_shared_between_devices(data):
    model, rows = jbgp.fit(*data, ar_order=1, method="bayes"), PartitionSpec("sets")
    coef = jax.vmap(lambda Y: jbgp.refit(model, Y=Y).coef)
    shared = jax.shard_map(coef, mesh=Mesh(jax.devices()[:1], "sets"), in_specs=rows, out_specs=rows)
    assert_allclose(jax.jit(shared)(data[1][None])[0], model.coef, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("known_steps", "fixed"), [(8, None), (24, None), (24, {"variance": 0})])
def test_a_surface_that_was_flat_learns_to_move(known_steps, fixed):
    generator = np.random.default_rng(0)
    x = generator.random(40)
    new = np.array([0.2, 0.5, 0.8])
    dip = np.interp(np.arange(24), [8, 15, 17, 23], [0, -3.5, -3.5, 0])
    flat = generator.random((40, known_steps)) < expit(2 * x[:, None] - 1)
    Y = generator.random((40, 24)) < expit(2 * x[:, None] - 1 + dip)
    model = jbgp.fit(x, flat, evolving=True, fixed=fixed)
    assert "it is the same at every step" in str(model.summary())
    curve = jbgp.predict_curve(jbgp.refit(model, Y=Y), new).mean
    assert_allclose(curve, jbgp.predict_curve(jbgp.fit(x, Y, evolving=True, fixed=fixed), new).mean, atol=0.01)
    assert jbgp.rmspe(expit(2 * new[:, None] - 1 + dip), curve) < 0.06
