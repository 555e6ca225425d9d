"""`fixed=` by name, with infinite θ and with variances of 0."""

import json
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from naive import Naive
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_data, slopes

import jbgp

HISTORY = np.random.default_rng(0).integers(0, 2, (4, 12)).astype(float)


@pytest.mark.slow
def test_some_theta_are_held_by_name_and_an_infinite_one_has_no_effect(data, tmp_path):
    model = jbgp.fit(
        pd.DataFrame(data[0], columns=["dose", "age"]), data[1], ar_order=1, fixed={"theta": {"age": np.inf}}
    )
    assert model.summary().parameters["status"].tolist() == ["estimated", "estimated", "fixed"]
    here = Naive(*data, model.parameters)
    assert (
        model.theta[1] == np.inf and max(slopes(lambda v: here.reml(Naive(*data, v)), model.parameters).values()) < 5e-3
    )
    jbgp.save(model, tmp_path / "model")
    json.loads(zipfile.ZipFile(tmp_path / "model").read("jbgp.json"), parse_constant=pytest.fail)
    loaded = jbgp.load(tmp_path / "model")
    assert_allclose(jbgp.predict(loaded, X_NEW, HISTORY).mean, here.predict(X_NEW, HISTORY)[0], atol=2e-5)
    assert_array_equal(jbgp.condition(loaded, {"theta": {"dose": 0.3}}).theta, [0.3, np.inf])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"kernel": jbgp.Matern(1.5), "orthogonal": True}, {"evolving": True}])
def test_an_infinite_theta_is_the_limit_of_large_ones(data, options):
    names = ["theta", *["persistent_theta"] * ("evolving" in options)]
    far, infinite = (
        jbgp.fit(*data, ar_order=1, fixed={name: {"x1": theta} for name in names}, **options) for theta in (1e7, np.inf)
    )
    single = jax.jit(lambda model: jbgp.predict(model, X_NEW, HISTORY).mean)(infinite)
    assert_allclose(single, jbgp.predict(far, X_NEW, HISTORY).mean, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"persistent": True}, {"persistent": True, "rank": 36}, {"nugget": 0.5}, {}])
def test_without_z_t_the_rest_is_the_naive_model(lasting_data, options):
    model = jbgp.fit(*lasting_data, ar_order=1, method="laplace", fixed={"variance": 0}, **options)
    naive = Naive(*lasting_data, model.parameters | {"coef": model.coef})
    assert (model.variance, model.rank) == (0, options.get("rank"))
    assert_allclose(model.log_likelihood, naive.laplace(), atol=1e-2 if model.rank else 1e-5)
    mean = jbgp.predict(model, X_NEW, HISTORY).mean
    assert_allclose(mean, naive.predict(X_NEW, HISTORY)[0], atol=2e-3 if model.rank else 2e-5)
    posterior = jbgp.sample_posterior(model, 0, sample_coef=True)
    assert np.abs(jbgp.predict(model, X_NEW, HISTORY, posterior=posterior).mean - mean).mean() < 0.01
    assert_allclose(jbgp.emulate(model, X_NEW, 0, 10_000).p[..., 0].mean(axis=0), mean[:, 0], atol=0.01)


def test_without_any_gp_it_is_a_logistic_regression_whose_size_is_linear(tmp_path):
    from sklearn.linear_model import LogisticRegression

    X, Y = np.tile(make_data()[0], (100, 1)) + np.linspace(0, 0.1, 4000)[:, None], np.tile(make_data()[1][:, 0], 100)
    model, peer = jbgp.fit(X, Y, fixed={"variance": 0}), LogisticRegression(C=1e12, tol=1e-10).fit(X, Y)
    assert_allclose(model.coef, [*peer.intercept_, *peer.coef_[0]], atol=1e-5)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(model)) < 30 * len(X)
    jbgp.save(model, tmp_path / "model")
    assert_array_equal(jbgp.predict(jbgp.load(tmp_path / "model"), X_NEW).mean, jbgp.predict(model, X_NEW).mean)


def test_an_effect_with_no_variance_leaves_the_model(data, model):
    gone = {"persistent_variance": 0, "persistent_theta": 1.0, "series_variance": 0}
    same = jbgp.fit(*data, ar_order=1, persistent=True, series_effect=True, fixed=gone)
    assert_array_equal(same.coef, model.coef)
    assert (same.persistent_variance, same.series_variance, model.series_variance) == (0, 0, None)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"theta": {"size": 1.0}}, r"'size'.*\['x0', 'x1'\]"),
        ({"theta": {"x0": 0}}, "positive values, or inf"),
        ({"variance": np.inf}, "finite variance"),
        ({"variance": 0}, "would remove a term.*fixed="),
    ],
)
def test_bad_values_are_named(model, parameters, message):
    with pytest.raises(ValueError, match=message):
        jbgp.condition(model, parameters)
