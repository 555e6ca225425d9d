"""`method="variational"`, against a dense NumPy version, finite differences and NUTS."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import NaiveVariational, normal_means, nudged, power_exponential
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import X_NEW, make_data

import jbgp
from jbgp._base.precision import run
from jbgp._response.binary import Binary

HISTORY = np.random.default_rng(0).integers(0, 2, (4, 6)).astype(float)
DATA = make_data(2, n=14, steps=6, replicates=2, persistent=1.5, missing=0.05)


@pytest.fixture(scope="module")
def fitted():
    return jbgp.fit(*DATA, ar_order=1, method="variational", box=(0, 1))


@jax.jit
def expectations(successes, trials, mean, variance):
    cells = successes, trials, mean, variance
    return Binary().expected_log_density(*cells), *Binary().expected_score_and_weight(*cells)


@given(st.floats(-15, 15), st.floats(0, 30), st.integers(0, 3))
def test_the_expected_density_score_and_weight_are_those_of_quadrature(mean, variance, ones):
    normal = np.array([mean]), np.array([variance])
    functions = (
        lambda eta: ones * eta - 3 * np.logaddexp(0, eta),
        lambda eta: ones - 3 * expit(eta),
        lambda eta: 3 * expit(eta) * expit(-eta),
    )
    found = run(expectations, np.array([float(ones)]), np.array([3.0]), *normal)
    assert_allclose(found, [normal_means(function, *normal) for function in functions], atol=1e-5)


def test_a_fit_is_the_naive_normal_at_the_maximum_of_the_naive_bound(fitted):
    here = NaiveVariational(*DATA, fitted.parameters)
    assert_allclose([fitted.coef, fitted.stderr], [here.coef, np.diag(here.C) ** 0.5], atol=1e-3)
    prediction = jbgp.predict(fitted, X_NEW, HISTORY)
    assert_allclose([prediction.mean, prediction.variance], here.predict(X_NEW, HISTORY), atol=2e-4)
    slopes = [
        (NaiveVariational(*DATA, up).bound() - NaiveVariational(*DATA, down).bound()) / 2e-2
        for _, up, down in nudged(fitted.parameters, 1e-2)
    ]
    assert np.abs(slopes).max() < 5e-3
    assert here.bound() > NaiveVariational(*DATA, fitted.parameters | {"variance": 2 * fitted.variance}).bound() + 0.3


def test_it_comes_back_from_a_file(fitted, tmp_path):
    jbgp.save(fitted, tmp_path / "model")
    jax.tree.map(assert_array_equal, jbgp.load(tmp_path / "model"), fitted)
    assert "Method:  variational, converged" in str(fitted.summary())


@pytest.mark.slow
def test_every_term_together_is_the_naive_model():
    held = {"variance": 0.7, "theta": 0.3, "persistent_variance": 2.0, "persistent_theta": 0.2, "series_variance": 0.5}
    options = {"persistent": True, "series_effect": True, "nugget": 0.2, "fixed": held}
    model = jbgp.fit(*DATA, ar_order=1, method="variational", **options)
    here = NaiveVariational(*DATA, model.parameters)
    assert_allclose([model.coef, model.stderr], [here.coef, np.diag(here.C) ** 0.5], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [jbgp.condition, jbgp.refit])
def test_the_estimates_have_their_derivatives(fitted, estimate):
    direction = np.random.default_rng(0).normal(size=DATA[0].shape)

    def slope_of_lag(size):
        return estimate(fitted, X=DATA[0] + size * direction).coef[-1]

    with jax.enable_x64():
        value_and_slope = jax.jit(jax.value_and_grad(slope_of_lag))
        value, slope = value_and_slope(0.0)
        up, _ = value_and_slope(1e-3)
        down, _ = value_and_slope(-1e-3)
    assert_allclose(value, fitted.coef[-1], atol=1e-3)
    assert_allclose(slope, (float(up) - float(down)) / 2e-3, rtol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_it_is_closer_to_nuts_than_laplace_is_where_the_data_nearly_separate():
    import numpyro
    from numpyro import distributions, infer

    x = np.linspace(0, 1, 40)[:, None]
    y = (np.random.default_rng(0).random(40) < expit(9 * np.sin(9 * x[:, 0]))).astype(float)
    held = {"variance": 40.0, "theta": 0.05}
    root = np.linalg.cholesky(40 * power_exponential(x, x, 0.05) + 1e-4 * np.eye(40))

    def whole():
        level = numpyro.sample("level", distributions.ImproperUniform(distributions.constraints.real, (), ()))
        white = numpyro.sample("white", distributions.Normal().expand([40]))
        numpyro.sample("y", distributions.Bernoulli(logits=level + root @ white), obs=y)

    chain = infer.MCMC(infer.NUTS(whole), num_warmup=500, num_samples=4000, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = chain.get_samples()
    p = expit(np.asarray(draws["level"][:, None] + draws["white"] @ root.T))
    errors = {}
    for method in ("laplace", "variational"):
        found = jbgp.predict(jbgp.fit(x, y, mean="constant", method=method, fixed=held), x)
        errors[method] = np.abs([found.mean[:, 0] - p.mean(axis=0), found.variance[:, 0] ** 0.5 - p.std(axis=0)])
    assert np.all(errors["variational"].mean(axis=1) < errors["laplace"].mean(axis=1) / 3)
    assert errors["variational"][0].max() < 0.03
