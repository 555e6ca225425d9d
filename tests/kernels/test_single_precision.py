"""Traced float32 agrees with float64 on ill-conditioned fits, and asks for full-precision products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import X_NEW, make_data

import jbgp
from jbgp._kernels.process import Process
from jbgp._solvers.whitening import whitened_basis
from jbgp.simulators import friedman_study

slow = pytest.mark.slow


def assert_agree(model, inputs, history=None, transform=lambda model: model, **options):
    """Every width within 2%, and every input's gradient of the variance within 5%, with the model passed in."""

    def outputs(model, inputs, options):
        def predict(inputs):
            return jbgp.predict(transform(model), inputs, history, **options)

        lower, upper = predict(inputs).interval()
        return upper - lower, jax.grad(lambda x: predict(x).variance.sum())(inputs)

    width, slope = jax.jit(outputs)(model, inputs.copy(), options)
    with jax.enable_x64(True):
        exact_width, exact_slope = map(np.asarray, jax.jit(outputs)(*jax.tree.map(np.array, (model, inputs, options))))
    assert width.dtype == np.float32 and exact_width.dtype == np.float64
    assert_allclose(width, exact_width, rtol=0.02)
    assert np.all(np.linalg.norm(slope - exact_slope, axis=1) < 0.05 * np.linalg.norm(exact_slope, axis=1))


@pytest.fixture(scope="module")
def study():
    return friedman_study(0)


@pytest.fixture(scope="module")
def friedman(study):
    model = jbgp.fit(study.X, study.Y, ar_order=1, persistent=True)
    assert model.persistent_variance > 100
    return model


@pytest.mark.usefixtures("optimised")
def test_the_friedman_study_after_saving(tmp_path, study, friedman):
    jbgp.save(friedman, tmp_path / "model")
    assert_agree(jbgp.load(tmp_path / "model"), study.X_test, study.Y_test)


@slow
@pytest.mark.usefixtures("optimised")
def test_the_friedman_study_without_a_history_and_with_a_posterior(study, friedman):
    assert_agree(friedman, study.X_test[:20])
    posterior = jbgp.sample_posterior(friedman, 0)
    assert_agree(friedman, study.X_test[:20], study.Y_test[:20], posterior=posterior)


@slow
@pytest.mark.usefixtures("optimised")
def test_the_friedman_study_conditioned_in_single_precision(study, friedman):
    assert_agree(friedman, study.X_test, study.Y_test, jbgp.condition)


@pytest.mark.parametrize("kernel", [jbgp.PowerExponential(), jbgp.Matern()], ids=str)
def test_features_made_in_single_precision_keep_the_covariance(kernel):
    anchors = np.random.default_rng(0).random((60, 3)) - 0.5
    anchors[-1] = anchors[0]
    features = jax.jit(lambda process: whitened_basis(process, jnp.asarray(anchors)).features(jnp.asarray(anchors)))
    for theta in (0.1, 3.0, 30.0, 1e4):
        found = np.asarray(features(Process(300.0, np.full(3, theta), kernel, None)), float)
        with jax.enable_x64(True):
            expected = Process(300.0, np.full(3, theta), kernel, None).covariance(anchors.copy(), anchors.copy())
        assert_allclose(found @ found.T, expected, atol=300 * 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_variance_at_its_upper_limit(study, friedman):
    extreme = jbgp.condition(friedman, {"persistent_variance": 1e4, "persistent_theta": 4 * friedman.persistent_theta})
    assert_agree(extreme, study.X_test, study.Y_test)


@slow
@pytest.mark.parametrize(("rank", "kernel"), [(None, jbgp.PowerExponential()), (30, jbgp.Matern())], ids=str)
def test_a_large_variance_without_z0(rank, kernel):
    X, Y = make_data(replicates=3, steps=4)
    model = jbgp.fit(X, Y, ar_order=1, fixed={"variance": 1000.0, "theta": [3.0, 6.0]}, rank=rank, kernel=kernel)
    assert_agree(model, X_NEW, Y[:4, 0])
    inside = X_NEW[:3]  # At this variance, paths beyond the box need float64, as the manual says.
    paths = jax.jit(lambda model: jbgp.emulate(model, inside, 0, 200_000).p)(model)
    assert_allclose(paths.std(axis=0), jbgp.emulate(model, inside, 0, 200_000).p.std(axis=0), rtol=0.03)


@slow
@pytest.mark.usefixtures("optimised")
def test_paths_of_the_friedman_study(study, friedman):
    def spread(model):
        return jax.scipy.special.logit(jbgp.emulate(model, study.X_test[:10], 0, 40_000, 1).p).std(axis=0)

    assert_allclose(jax.jit(spread)(friedman), spread(friedman), rtol=0.02)


def everything(model, posterior, x):
    prediction = jbgp.predict(model, x)
    results = [
        *(getattr(model, name) for name in ("coef", "stderr", "conditional_stderr", "coef_covariance", "aic", "bic")),
        prediction.variance,
        prediction.quantile(0.2),
        jbgp.predict(model, x, posterior=posterior).interval()[0],
        jbgp.log_likelihood(model, x, np.ones((4, 3))),
        jbgp.memory_effect(model, x),
        jbgp.emulate(model, x, 0, 2).median_p,
        jbgp.condition(model, X=x, Y=np.eye(4, 12), append=True).coef,
    ]
    return sum(jnp.sum(result) for result in results)


def assert_full_precision(function, *arguments):
    """A product at the default precision would use TF32 on a GPU."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        text = jax.jit(function).lower(*arguments).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_every_traced_product_asks_for_full_precision(model, posterior):
    assert_full_precision(jax.value_and_grad(everything, 2), model, posterior, X_NEW)


def test_the_numpyro_kernels_products_ask_for_full_precision(model):
    kernel = jbgp.MetropolisWithinGibbs(model, sample_coef=True)
    assert_full_precision(lambda key: kernel.sample(kernel.init(key, 5, None, (), {}), (), {}), jax.random.key(0))
