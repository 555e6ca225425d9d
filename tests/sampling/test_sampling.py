import jax
import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import expit
from support import make_data, slow_but_first

import jbgp
from jbgp._sampling.diagnostics import diagnose
from jbgp.simulators import gp_study

HELD = {"variance": 4.0, "theta": [0.08, 0.15]}
LASTING = {"persistent_variance": 1.0, "persistent_theta": [0.2, 0.2]}


@pytest.fixture(scope="module")
def tiny():
    """Small enough for importance sampling, with an all-zero step whose posterior is skewed."""
    Y = [[1, 1, 0, 1], [0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 1], [1, 1, 0, 0], [1, 0, 0, 0]]
    return np.random.default_rng(5).random((6, 2)), np.array(Y, float)


def importance_moments(X, Y, prior, model, sample_coef=False):
    """Moments of p by importance sampling from an adapted t distribution, given the prior covariance of the cells."""
    _, _, design, y = naive.rows(X, Y)
    offset = design @ model.coef
    precision = np.linalg.inv(prior + 1e6 * sample_coef * design @ design.T)
    centre, spread = offset, 2 * np.linalg.inv(precision + 0.15 * np.eye(len(y)))
    generator = np.random.default_rng(0)
    for size in (50_000, 50_000, 50_000, 50_000, 600_000):
        white = generator.normal(size=(size, len(y))) / np.sqrt(generator.chisquare(12, (size, 1)) / 12)
        logit = centre + white @ np.linalg.cholesky(spread).T
        log_weight = logit @ y - np.logaddexp(0, logit).sum(1) + (6 + len(y) / 2) * np.log1p((white**2).sum(1) / 12)
        log_weight -= ((logit - offset) @ precision * (logit - offset)).sum(1) / 2
        weight = np.exp(log_weight - log_weight.max())
        weight /= weight.sum()
        centre, spread = weight @ logit, 0.9 * np.cov(logit.T, aweights=weight)
    assert 1 / (weight @ weight) > 20_000
    mean = weight @ expit(logit)
    return mean.reshape(Y.shape), np.sqrt(weight @ (expit(logit) - mean) ** 2).reshape(Y.shape)


@pytest.mark.parametrize(
    ("sampler", "persistent", "sample_coef"),
    slow_but_first(
        ("block", False, False), ("single_site", False, False), ("block", True, True), ("single_site", True, False)
    ),
)
def test_samplers_match_importance_sampling(tiny, sampler, persistent, sample_coef):
    fixed = HELD | LASTING if persistent else HELD
    model = jbgp.fit(*tiny, ar_order=1, persistent=persistent, fixed=fixed)
    mean, deviation = importance_moments(*tiny, naive.Naive(*tiny, fixed).S, model, sample_coef)
    posterior = jbgp.sample_posterior(model, 1, num_draws=10_000, sampler=sampler, sample_coef=sample_coef)
    assert_allclose(posterior.p.mean(axis=(0, 1)), mean, atol=0.012)
    assert_allclose(posterior.p.std(axis=(0, 1)), deviation, atol=0.012)
    assert (np.ptp(posterior.coef, axis=(0, 1)) > 0).all() == sample_coef


@pytest.mark.slow
def test_the_low_rank_sampler_draws_from_the_low_rank_model(tiny):
    with pytest.warns(jbgp.RankWarning):
        model = jbgp.fit(*tiny, ar_order=1, fixed=HELD, rank=3)
    x, step, _, _ = naive.rows(*tiny)
    anchors = model._fitted.approximation.field.transient.anchors * np.ptp(x, axis=0) + (x.min(0) + x.max(0)) / 2
    cross = naive.power_exponential(x, anchors, HELD["theta"])
    prior = 4 * cross @ np.linalg.solve(naive.power_exponential(anchors, anchors, HELD["theta"]), cross.T)
    prior = np.where(np.eye(len(x)), 4.0, prior * (step[:, None] == step))
    p = jbgp.sample_posterior(model, 1, num_draws=10_000).p
    assert_allclose([p.mean(axis=(0, 1)), p.std(axis=(0, 1))], importance_moments(*tiny, prior, model), atol=0.012)
    with pytest.raises(ValueError, match="dense solver"):
        jbgp.sample_posterior(model, 1, sampler="single_site")


@pytest.mark.slow
def test_the_default_sampler_mixes_on_the_gp_study():
    import arviz

    study = gp_study(0)
    posterior = jbgp.sample_posterior(jbgp.fit(study.X, study.Y, ar_order=1), jax.random.key(0))
    assert posterior.p.shape == (4, 500, 200, 20) and posterior.acceptance.shape == (4, 20)
    assert posterior.rhat.max() <= 1.02 and posterior.ess.min() >= 400
    some = posterior.to_arviz().posterior.isel(row=slice(0, 10))
    assert_allclose(np.median(arviz.ess(some, method="mean")["p"].values / posterior.ess[:10]), 1, atol=0.1)


def test_the_single_site_sampler_stalls_on_a_smooth_kernel_and_warns(model):
    with pytest.warns(jbgp.MixingWarning, match="sampler='block'"):
        assert not jbgp.sample_posterior(model, 0, num_draws=50, num_warmup=10, sampler="single_site").mixed


@pytest.mark.quick
def test_the_key_alone_decides_the_draws(model, posterior):
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        assert_array_equal(jbgp.sample_posterior(model, key).p, posterior.p)
    assert not np.array_equal(jbgp.sample_posterior(model, 2**32).p, posterior.p)
    assert_array_equal(posterior.thin(2).p, posterior.p[:, ::2])


@pytest.mark.slow
def test_p_of_replicates_is_the_average_over_their_pasts():
    X, Y = make_data(4, n=10, steps=4, replicates=3)
    merged = jbgp.fit(X, Y, ar_order=1, fixed=HELD)
    apart = jbgp.fit(np.repeat(X, 3, axis=0), Y.reshape(30, 4), ar_order=1, fixed=HELD)
    together, separate = (jbgp.sample_posterior(model, 0).p for model in (merged, apart))
    assert_allclose(together, separate.reshape(4, 500, 10, 3, 4).mean(axis=3), atol=1e-9)


@given(st.integers(1, 4), st.integers(4, 300), st.floats(-0.6, 0.98))
def test_the_diagnostics_are_numpyros(chains, draws, correlation):
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    values = lfilter([1], [1, -correlation], np.random.default_rng(draws).normal(size=(chains, draws, 30)), axis=1)
    (ess, rhat), expected = diagnose(1e-200 * values), effective_sample_size(values)
    usual = (expected > 0) & (expected < chains * draws)
    assert_allclose([*ess[usual], *rhat], [*expected[usual], *split_gelman_rubin(values)], rtol=1e-8)
    assert np.all(ess[~usual] >= chains * draws * (1 - 1e-9))
