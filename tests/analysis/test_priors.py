"""Priors of a calibration that have edges, holes or only a few values."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy.special import expit

import jbgp
from jbgp._analysis.calibration.priors import read_priors

GENERATOR = np.random.default_rng(0)
RUNS = {"x": 4 * GENERATOR.random(200), "dose": GENERATOR.choice([0.2, 0.6], 200)}
SHIFTED_BETA = dist.TransformedDistribution(dist.Beta(2, 3), dist.transforms.AffineTransform(2.5, 0.5))
pytestmark = pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")


def simulate(response, x, dose, steps=12):
    eta = np.add(0.5 * x, 4 * dose)[:, None] - 2.5 + np.zeros(steps)
    generator = np.random.default_rng(1)
    return generator.poisson(np.exp(eta)) if response == "poisson" else generator.random(eta.shape) < expit(eta)


def read(prior, name):
    (table,), _ = read_priors(prior, (name,), np.array([[RUNS[name].min(), RUNS[name].max()]]), RUNS[name][:, None])
    return table


@pytest.fixture(scope="module", params=["binary", "poisson"])
def problem(request):
    model = jbgp.fit(RUNS, simulate(request.param, **RUNS), response=request.param, fixed={"variance": 0})
    return model, simulate(request.param, np.array([2.0]), np.array([0.2]))


@pytest.mark.parametrize("prior", [dist.Uniform(0.2, 0.6), dist.Uniform(jnp.float32(0.2), jnp.float32(0.6))])
def test_values_on_the_edge_of_a_prior_keep_their_chance(prior):
    found = read(prior, "dose")
    assert found.values.tolist() == [0.2, 0.6]
    assert found.cumulative.tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (SHIFTED_BETA, [2.5, 3]),
        (dist.TransformedDistribution(dist.Uniform(), dist.transforms.AffineTransform(1.0, 1e-5)), [1, 1.00001]),
        (dist.TruncatedNormal(2.0, 0.1, low=1.0), [1, RUNS["x"].max()]),
        (dist.Categorical(jnp.array([0.0, 0.2, 0.5, 0.3])), [1, 3]),
    ],
)
def test_the_bounds_are_cut_to_where_a_prior_has_mass(prior, expected):
    assert_allclose(read(prior, "x").values[[0, -1]], expected, atol=np.ptp(expected) / 100)


@pytest.mark.parametrize("prior", [dist.Categorical(jnp.array([0.3, 0.7])), SHIFTED_BETA])
def test_a_prior_without_mass_in_the_bounds_is_refused(prior):
    with pytest.raises(ValueError, match="priors for 'dose' has no mass within the bounds"):
        read(prior, "dose")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior", "grid"),
    [
        ("dose", dist.Uniform(0.2, 0.6), np.array([0.2, 0.6])),
        ("x", SHIFTED_BETA, np.linspace(2.505, 2.995, 50)),
        ("x", dist.Categorical(jnp.array([0.0, 0.2, 0.3, 0.5])), np.arange(1, 4)),
    ],
)
def test_the_posterior_is_the_one_on_a_grid(problem, name, prior, grid):
    model, series = problem
    known = {"x": [2.0]} if name == "dose" else {"dose": [0.2]}
    logs = np.array([jbgp.log_likelihood(model, known | {name: [value]}, series) for value in grid])
    weights = np.exp(logs + prior.log_prob(grid))
    mean = np.average(grid, weights=weights)
    deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    result = jbgp.calibrate(model, known, series, [name], method="bayes", priors=prior, key=0)
    assert result.converged
    assert_allclose([result.draws.mean(), result.draws.std()], [mean, deviation], atol=0.2 * deviation + 0.01)
    assert len(grid) > 3 or set(result.draws.ravel()) <= set(grid)
