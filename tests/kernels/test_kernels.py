import jax
import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import jbgp
from jbgp._base.precision import run
from jbgp._kernels.process import Process
from jbgp._optimiser.quadratic import box_minimum
from jbgp._response.quantiles import mixture_quantile
from jbgp._solvers.inverse import inverse_root_by_halves, invert

KERNELS = [*map(jbgp.PowerExponential, (2.0, 1.5, 0.5)), *map(jbgp.Matern, (0.5, 1.5, 2.5))]
covariance = jax.jit(lambda process, left, right: process.covariance(left, right))


@pytest.mark.quick
def test_logit_normal_moments_are_right_over_the_whole_range():
    mean, variance = np.meshgrid(np.linspace(-30, 30, 121), [0, 1e-9, 9e-5, 1.1e-4, 0.01, 0.3, 1, 4, 10, 30, 100])
    found, (first, spread) = jbgp.logit_normal(mean, variance), naive.logit_normal(mean, variance)
    assert_allclose([found.mean, found.variance], [first, spread], atol=1e-9, rtol=0)
    assert_allclose(found.mean, first, rtol=1e-6)
    assert_allclose(found.quantile(0.1), expit(mean + stats.norm.ppf(0.1) * np.sqrt(variance)), atol=1e-10)


@given(st.integers(0, 10**6), st.floats(1e-6, 1 - 1e-6))
def test_a_mixture_quantile_inverts_the_distribution_function(seed, level):
    generator = np.random.default_rng(seed)
    weight, mean, deviation = (
        generator.dirichlet([0.5] * 4),
        generator.normal(0, 3, 4),
        10 ** generator.uniform(-2, 0, 4),
    )
    found = run(mixture_quantile, np.float64(level), weight, mean, deviation**2)
    assert_allclose(weight @ stats.norm.cdf(found, mean, deviation), level, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_the_orthogonal_kernel_is_orthogonal_to_the_mean(kernel):
    """Gauss–Legendre on panels that shrink towards the kink and the edges."""
    process, point = Process(1.0, np.array([0.05, 2.0]), kernel, "linear"), np.array([0.2, -0.35])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.r_[0, 0.5 * 0.3 ** np.arange(12, 0, -1), 0.3, 0.5]
    rules = []
    for kink in point:
        edges = np.unique([a + (b - a) * np.r_[half, 1 - half] for a, b in ((-0.5, kink), (kink, 0.5))])
        rules.append(
            (
                (edges[:-1] + np.outer(nodes + 1, np.diff(edges)) / 2).ravel(),
                np.outer(weights, np.diff(edges) / 2).ravel(),
            )
        )
    grid = np.stack(np.meshgrid(rules[0][0], rules[1][0], indexing="ij"), -1).reshape(-1, 2)
    values = np.concatenate([run(covariance, process, part, point[None])[:, 0] for part in np.split(grid, 64)])
    weighted = values * np.outer(rules[0][1], rules[1][1]).ravel()
    assert np.abs(weighted).sum() > 1e-3
    assert_allclose([weighted.sum(), *(weighted @ grid)], 0, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@given(st.floats(-3, 3), st.floats(-3, 3))
def test_the_orthogonal_kernel_is_positive_semi_definite(kernel, first, second):
    X = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, 9)] * 2), -1).reshape(-1, 2)
    for exponents in ((first, second), (3 * np.sign(first), 3 * np.sign(second))):
        process = Process(1.0, 10.0 ** np.array(exponents), kernel, "linear")
        assert np.linalg.eigvalsh(run(covariance, process, X, X)).min() > -1e-11


@pytest.mark.quick
def test_the_orthogonal_kernel_uses_the_stated_box():
    x, y = np.linspace(1, 2, 30), np.sin(np.linspace(0, 9, 30)) > 0
    model = jbgp.fit(x, y, orthogonal=True, box=(0, 4), fixed={"variance": 2.0, "theta": 0.1}, method="laplace")
    grid = np.linspace(0, 4, 801)
    gp = logit(jbgp.predict(model, grid).quantile(0.5)[:, 0]) - model.coef[0] - model.coef[1] * grid
    assert np.abs(gp).max() > 0.5
    assert_allclose(integrate.simpson([gp, gp * grid], x=grid), 0, atol=1e-6)


@pytest.mark.parametrize("size", [5, 130, 600])
@pytest.mark.quick
def test_the_recursive_inverse_matches_numpy(size):
    generator = np.random.default_rng(size)
    X, noise = generator.random((size, 3)), np.where(np.arange(size) % 7, generator.uniform(0.5, 30, size), 1e30)
    matrix, scale = 4 * naive.power_exponential(X, X, [0.3] * 3), np.outer(noise, noise) ** 0.5
    inverse, log_determinant = run(jax.jit(invert), matrix, noise)
    assert_allclose(inverse * scale, np.linalg.inv(np.eye(size) + matrix / scale), atol=1e-11)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix + np.diag(noise))[1], rtol=1e-12)


@pytest.mark.quick
def test_the_root_of_a_large_inverse_matches_numpy():
    features = np.random.default_rng(0).normal(size=(1541, 40))
    matrix = np.eye(len(features)) + 30 * features @ features.T
    found = run(jax.jit(inverse_root_by_halves), matrix)
    assert_allclose(found, np.linalg.inv(np.linalg.cholesky(matrix)).T, atol=1e-10)


@given(st.integers(0, 10**6))
@pytest.mark.quick
def test_the_box_minimum_meets_the_optimality_conditions(seed):
    generator = np.random.default_rng(seed)
    root, gradient = generator.normal(size=(6, 6)), generator.normal(0, 3, 6)
    lower, upper = -generator.random(6).round(1), generator.random(6).round(1)
    curvature = root @ root.T + 1e-3 * np.eye(6)
    step = box_minimum(gradient, curvature, lower, upper)
    assert_allclose(np.clip(step - (gradient + curvature @ step), lower, upper), step, atol=1e-9)
