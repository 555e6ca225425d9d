"""What `condition` and `refit` do to the coefficients and the box when runs are added."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import make_data

import jbgp

NO_GP = {"variance": 0}


def runs(x, seed):
    return np.random.default_rng(seed).random((len(x), 10)) < expit(-2 + 1.5 * x[:, None])


FIRST = np.linspace(0, 1, 25)
SECOND = np.linspace(1, 3, 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"ar_order": 1, "fixed": {"variance": 2.0, "theta": [0.15, 0.4]}}),
        ({}, {"fixed": NO_GP}),
        ({"steps": 1, "n": 80, "deviation": 4.0}, {"fixed": {"variance": 30.0, "theta": [0.05, 0.1]}}),
        ({"replicates": 2}, {"series_effect": True, "fixed": {"variance": 0, "series_variance": 3.0}}),
        (
            {"persistent": 1.5},
            {
                "persistent": True,
                "fixed": {"variance": 1.0, "theta": 0.2, "persistent_variance": 4.0, "persistent_theta": 0.1},
            },
        ),
    ],
)
def test_appended_runs_inform_a_laplace_models_coefficients(data, options):
    X, Y = make_data(**data)
    first = len(X) // 2
    model = jbgp.fit(X[:first], Y[:first], method="laplace", box=(0, 1), **options)
    grown = jbgp.condition(model, X=X[first:], Y=Y[first:], append=True)
    expected = jbgp.fit(X, Y, method="laplace", box=(0, 1), **options)
    assert grown.converged
    assert_allclose((grown.coef - expected.coef) / expected.stderr, 0, atol=2e-3)
    assert_allclose(grown.stderr, expected.stderr, rtol=1e-3)


@pytest.mark.slow
def test_those_coefficients_have_derivatives():
    X, Y = make_data(n=20, steps=6)
    model = jbgp.fit(X[:10], Y[:10], method="laplace", box=(0, 1), fixed={"variance": 2.0, "theta": 0.2})

    def slope(variance, shift):
        return jbgp.condition(model, {"variance": variance}, X[10:] + shift, Y[10:], append=True).coef[1]

    with jax.enable_x64():
        found = jax.grad(slope, (0, 1))(2.0, 0.0)
    size = 1e-3
    differences = slope(2 + size, 0.0) - slope(2 - size, 0.0), slope(2.0, size) - slope(2.0, -size)
    assert_allclose(found, np.array(differences) / (2 * size), rtol=1e-3)


def test_kept_coefficients_do_not_narrow_in_silence():
    model = jbgp.fit(SECOND[::8], runs(SECOND[::8], 0), method="laplace", fixed=NO_GP)
    with pytest.warns(jbgp.JbgpWarning, match="keeps its coefficients.*refit"):
        replaced = jbgp.condition(model, X=SECOND, Y=runs(SECOND, 1))
    confirmed = jbgp.condition(model, {"coef": model.coef}, X=SECOND, Y=runs(SECOND, 1))
    assert_allclose([replaced.coef, confirmed.coef], [model.coef] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("grow", [jbgp.condition, jbgp.refit])
def test_the_box_follows_the_runs(grow, tmp_path):
    jbgp.save(jbgp.fit(FIRST, runs(FIRST, 0), fixed=NO_GP), tmp_path / "model")
    grown = grow(jbgp.load(tmp_path / "model"), X=SECOND, Y=runs(SECOND, 1), append=True)
    assert_array_equal(jbgp.main_effects(grown, num_values=2)["value"], [0, 3])
    assert_allclose(jbgp.calibrate(grown, None, runs(np.full(30, 2.0), 2), [0]).estimate, 2.0, atol=0.15)


def test_limits_that_the_user_set_stay_with_a_warning(tmp_path):
    other = np.random.default_rng(0).random(75)
    model = jbgp.fit({"a": FIRST, "b": other[:25]}, runs(FIRST, 0), box={"a": (0, 1)}, fixed=NO_GP)
    jbgp.save(model, tmp_path / "model")
    with pytest.warns(jbgp.JbgpWarning, match=r"X lies outside box: a reaches 3, outside \[0, 1\]\. "):
        grown = jbgp.condition(
            jbgp.load(tmp_path / "model"), X={"a": SECOND, "b": other[25:] + 1}, Y=runs(SECOND, 1), append=True
        )
    limits = jbgp.main_effects(grown, num_values=2)["value"]
    assert_allclose(limits, [0, 1, other[:25].min(), other[25:].max() + 1])
