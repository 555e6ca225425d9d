"""`condition` with runs that are added to the model's, or that replace them."""

import jax
import numpy as np
import pytest
from naive import Naive
from numpy.testing import assert_allclose
from support import X_NEW, make_data

import jbgp

MORE_X, MORE_Y = make_data(3, n=4)


def test_appending_gives_the_naive_fit_to_all_the_runs(lasting_data, lasting_model):
    found = jbgp.condition(lasting_model, X=MORE_X, Y=MORE_Y, append=True)
    expected = Naive(np.r_[lasting_data[0], MORE_X], np.r_[lasting_data[1], MORE_Y], lasting_model.parameters)
    assert_allclose(found.coef, expected.coef, atol=1e-5)
    assert_allclose(jbgp.predict(found, X_NEW, MORE_Y).mean, expected.predict(X_NEW, MORE_Y)[0], atol=1e-5)


def test_appended_runs_may_differ_in_length_and_replicates(data, model):
    more = np.stack([MORE_Y[:, :5], 1 - MORE_Y[:, :5]], axis=1)
    padded = np.pad(more.reshape(8, 5), [(0, 0), (0, 7)], constant_values=np.nan)
    expected = jbgp.condition(model, X=np.r_[data[0], np.repeat(MORE_X, 2, axis=0)], Y=np.r_[data[1], padded])
    assert_allclose(jbgp.condition(model, X=MORE_X, Y=more, append=True).coef, expected.coef, atol=1e-9)


@pytest.mark.slow
def test_appending_is_differentiable_in_the_new_inputs(model):
    def variance(x):
        return jbgp.predict(jbgp.condition(model, X=x, Y=MORE_Y[0], append=True), X_NEW).variance.sum()

    expected = [(variance(MORE_X[0] + h) - variance(MORE_X[0] - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(variance))(MORE_X[0]), expected, rtol=5e-3)


def test_replacing_the_runs_with_a_few_new_ones_says_so(data, model):
    with pytest.warns(jbgp.JbgpWarning, match="replace the model's 40 runs with 4.*append=True"):
        warned = jbgp.condition(model, X=MORE_X, Y=MORE_Y)
    assert_allclose(jbgp.condition(model, X=MORE_X, Y=MORE_Y, append=False).coef, warned.coef)
    assert jbgp.condition(model, X=data[0][:4], Y=data[1][:4]).converged


@pytest.mark.quick
def test_too_few_runs_are_refused(model):
    def replace(inputs):
        return jbgp.condition(model, X=inputs, Y=MORE_Y[: len(inputs)])

    for call in (replace, jax.jit(replace)):
        with pytest.raises(ValueError, match=r"too few runs: 2 distinct inputs.*at least 3.*append=True"):
            call(MORE_X[:2])
    with pytest.raises(ValueError, match=r"collinear.*append=True"):
        replace(MORE_X[:, [0, 0]])
    with pytest.raises(ValueError, match="too few runs"):
        jbgp.fit(MORE_X[:2], MORE_Y[:2])
    with pytest.raises(ValueError, match="append=True was given without Y"):
        jbgp.condition(model, X=MORE_X, append=True)
