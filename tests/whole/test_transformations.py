"""jit, vmap and grad, and the precision rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from naive import Naive
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_data, run_script, slow_but_first

import jbgp

HISTORY = np.array([[1, 0, np.nan, 1, 1, 0]])
HELD = {"variance": 1.2, "theta": [0.2, 0.5]}


def outputs(model, x):
    given, free = jbgp.predict(model, x, HISTORY), jbgp.predict(model, x, steps=6)
    series = np.nan_to_num(HISTORY)
    return jnp.stack(
        [given.mean.sum(), free.variance.sum(), free.quantile(0.9).sum(), jbgp.log_likelihood(model, x, series)]
    )


def differences(function, x, step=1e-5):
    shifts = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.stack([(np.asarray(function(x + h)) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


@pytest.mark.parametrize(
    "options",
    slow_but_first(
        {"kernel": jbgp.PowerExponential(1.0)},
        {"kernel": jbgp.PowerExponential(1.5), "orthogonal": True},
        {"kernel": jbgp.Matern(0.5)},
        {"kernel": jbgp.Matern(1.5)},
    ),
    ids=str,
)
def test_gradients_match_differences_at_a_training_input_and_elsewhere(data, options):
    model = jbgp.fit(*data, ar_order=1, fixed=HELD, **options)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.jacrev(outputs, argnums=1))
        for x in (data[0][3], X_NEW[1]):
            expected = differences(lambda x: outputs(model, x), x, 1e-7)
            assert_allclose(gradient(model, x), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("case", ["lasting", "matern"])
@pytest.mark.slow
def test_second_derivatives_match_differences_at_a_training_input(request, lasting_data, case):
    if case == "lasting":
        model = request.getfixturevalue("lasting_model")
    else:
        model = jbgp.fit(*lasting_data, ar_order=1, kernel=jbgp.Matern(2.5), fixed=HELD)
    with jax.enable_x64(True):
        x, gradient = lasting_data[0][3], jax.jit(jax.grad(lambda x: outputs(model, x).sum()))
        assert_allclose(gradient(x), differences(lambda x: outputs(model, x).sum(), x), rtol=1e-5)
        assert_allclose(jax.jit(jax.jacfwd(gradient))(x), differences(gradient, x), rtol=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("x64", [False, True])
def test_transformations_run_in_the_users_precision(model, x64):
    expected = np.array([np.asarray(jbgp.predict(model, x, HISTORY).mean) for x in X_NEW])
    slope = differences(lambda x: jbgp.log_likelihood(model, x, HISTORY), X_NEW[0])
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        X = jnp.asarray(X_NEW, jnp.float32)
        mapped = jax.jit(jax.vmap(jbgp.predict, (None, 0, None)))(model, X, jnp.asarray(HISTORY)).mean
        constant = jax.jit(lambda: jbgp.predict(model, X_NEW[0], HISTORY).mean)()
        gradient = jax.grad(lambda x: jbgp.log_likelihood(model, x, HISTORY))(X[0])
    assert mapped.dtype == constant.dtype == (np.float64 if x64 else np.float32)
    assert_allclose(mapped, expected, atol=2e-5)
    assert_allclose(constant, expected[0], atol=2e-5)
    assert_allclose(gradient, slope, rtol=2e-3)


@pytest.mark.slow
def test_persistent_models_draws_and_paths_can_be_traced_in_single_precision(lasting_model, model, posterior):
    found = jax.jit(lambda m, x: jbgp.predict(m, x).interval())(lasting_model, X_NEW)
    assert_allclose(found, jbgp.predict(lasting_model, X_NEW).interval(), atol=2e-3)
    found = jax.jit(lambda m, p, x: jbgp.predict(m, x, posterior=p).mean)(model, posterior, X_NEW)
    assert_allclose(found, jbgp.predict(model, X_NEW, posterior=posterior).mean, atol=5e-3)
    paths = jax.jit(lambda m, key: jbgp.emulate(m, X_NEW, key, 4000))(model, jax.random.key(0))
    assert_allclose(paths.p.mean(axis=0), jbgp.predict(model, X_NEW).mean, atol=0.02)


def test_concrete_calls_do_not_depend_on_x64(data, model, posterior):
    def everything(model):
        draws = jbgp.sample_posterior(model, jax.random.key(0))
        return model.coef, draws.p, jbgp.predict(model, X_NEW).quantile(0.2), jbgp.emulate(model, X_NEW, 3, 10).p

    without = everything(model)
    with jax.enable_x64(True):
        for expected, found in zip(without, everything(jbgp.fit(*data, ar_order=1)), strict=True):
            assert expected.dtype == np.float64
            assert_array_equal(found, expected)


@pytest.mark.quick
def test_one_model_serves_both_precisions_in_turn(data):
    model = jbgp.fit(*data, ar_order=1, orthogonal=True, fixed=HELD)
    expected, traced = jbgp.predict(model, X_NEW).mean, []
    for x64 in (False, True):
        traced.append(jax.jit(lambda x: jbgp.predict(model, x).mean))  # kept alive, with its constants
        with jax.enable_x64(x64):
            assert_allclose(traced[-1](X_NEW.copy()), expected, atol=1e-12 if x64 else 1e-4)
        assert_array_equal(jbgp.predict(model, X_NEW).mean, expected)


def test_no_global_setting_changes():
    script = """
        import jax
        before = dict(jax.config.values)
        import jbgp, support
        model = jbgp.fit(*support.make_data(), ar_order=1)
        jbgp.predict(model, support.X_NEW), jbgp.MetropolisWithinGibbs
        print([name for name, value in before.items() if jax.config.values[name] != value])
    """
    assert run_script(script).strip() == "[]"


@pytest.fixture(scope="module")
def small():
    X, Y = make_data(8, n=10, steps=6, replicates=2, missing=0.05)
    X[-1] = X[0]
    fixed = HELD | {"persistent_variance": 0.5, "persistent_theta": [0.1, 0.1]}
    return X, Y, jbgp.fit(X, Y, ar_order=1, persistent=True, fixed=fixed)


def test_conditioning_gives_the_naive_mode_on_new_data(small):
    X, Y = make_data(9, n=15, steps=5)
    for given in ({"variance": 2.0}, {"coef": np.array([0.1, 0.5, -0.5, 1.0])}):
        found, expected = jbgp.condition(small[2], given, X, Y), Naive(X, Y, small[2].parameters | given)
        assert found.converged
        assert_allclose([*found.coef, found.log_likelihood], [*expected.coef, expected.laplace()], atol=1e-6)
        assert_allclose(jbgp.predict(found, X_NEW, Y[:4]).mean, expected.predict(X_NEW, Y[:4])[0], atol=1e-6)


def test_conditioning_survives_large_coefficients_that_z0_offsets(small):
    given = {"coef": np.array([-90.0, 0.0, 0.0, 1.0]), "persistent_variance": 1e4, "persistent_theta": 50.0}
    found = jbgp.condition(small[2], given)
    assert found.converged and abs(jbgp.predict(found, small[0]).mean.mean() - np.nanmean(small[1])) < 0.1


@pytest.mark.slow
def test_conditioning_is_differentiable_in_parameters_and_inputs(small):
    X, _, model = small

    def score(values, model=model):
        given = {"variance": values[0], "theta": values[1:3], "persistent_variance": values[3]}
        moved = jbgp.condition(model, given, X + values[4] * X[:, ::-1] ** 2)
        return jbgp.predict(moved, X_NEW, steps=3).variance.sum() + moved.log_likelihood / 10 + moved.coef[-1]

    values = np.array([0.9, 0.3, 0.4, 0.6, 0.0])
    expected = differences(score, values)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(score))
        assert_allclose(gradient(values, model), expected, rtol=1e-5)
        curvature = jax.jit(lambda v: jax.jvp(jax.grad(score), (v,), (jnp.ones(5),))[1])(values)
        assert_allclose(curvature, differences(lambda v: gradient(v, model), values).sum(axis=1), rtol=1e-5)


def test_conditioning_is_differentiable_in_single_precision(model):
    def score(variance):
        return jbgp.log_likelihood(jbgp.condition(model, {"variance": variance}), X_NEW[0], HISTORY)

    assert_allclose(jax.jit(jax.grad(score))(1.5), differences(score, np.array(1.5)), rtol=2e-3)


def test_fitting_under_a_transformation_points_to_condition(data):
    with pytest.raises(TypeError, match=r"jbgp\.condition"):
        jax.jit(jbgp.fit)(*data)
