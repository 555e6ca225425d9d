"""Curves and forecasts, against brute force."""

import itertools

import jax
import numpy as np
import pytest
from naive import Naive, NaiveEvolving
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtri
from support import X_NEW, make_data

import jbgp


def drawn_curves(naive, x, steps):
    """The curves of many simulators that the naive posterior allows, as (steps, draws)."""
    mean, covariance = naive.latent(np.tile(x, (2, 1)), np.repeat([[0.0], [1.0]], steps, axis=1))
    p = expit(np.random.default_rng(0).multivariate_normal(mean, covariance, 40_000, method="eigh")).T
    curve = [0.0]
    for after_0, after_1 in zip(p[:steps], p[steps:], strict=True):
        curve.append(after_0 + curve[-1] * (after_1 - after_0))
    return np.array(curve[1:])


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["moving_", "lasting_", ""])
def test_the_band_is_that_of_the_naive_posterior(request, prefix):
    data, model = (request.getfixturevalue(prefix + name) for name in ("data", "model"))
    naive = (NaiveEvolving if prefix == "moving_" else Naive)(*data, model.parameters)
    curve, expected = jbgp.predict_curve(model, X_NEW, 14), np.array([drawn_curves(naive, x, 14) for x in X_NEW])
    assert_allclose([curve.mean, curve.variance**0.5], [expected.mean(axis=-1), expected.std(axis=-1)], atol=0.015)
    errors = np.abs(np.array(curve.interval()) - np.quantile(expected, [0.025, 0.975], axis=-1))
    assert errors.max() < 0.04 and errors.mean() < 0.008
    assert_allclose(curve.mean, jbgp.predict(model, X_NEW, steps=14).mean, atol=1e-12)
    assert_array_equal(curve.quantile(0.3), jbgp.predict_curve(model, X_NEW, 14).quantile(0.3))
    assert len(curve.to_frame()) == 4 * 14


@pytest.mark.slow
def test_a_curve_transforms(moving_model):
    def ends(x):
        curve = jbgp.predict_curve(moving_model, x)
        return (curve.mean + curve.variance + curve.interval()[1]).sum()

    slopes = jax.jit(jax.vmap(jax.grad(ends)))(X_NEW[:2])
    expected = [[(ends(x + h) - ends(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)] for x in X_NEW[:2]]
    assert_allclose(slopes, expected, rtol=0.02, atol=0.02)


def test_without_lags_the_curve_is_the_prediction_and_it_plots(data):
    model = jbgp.fit(*data)
    curve = jbgp.predict_curve(model, X_NEW)
    assert_array_equal(curve.interval(), jbgp.predict(model, X_NEW).interval())
    assert_array_equal(jbgp.plots.over_time(curve, 1).lines[0].get_ydata(), curve.mean[1])


@pytest.mark.slow
def test_a_history_is_kept_and_continued(moving_model):
    history = np.random.default_rng(0).integers(0, 2, (4, 11)).astype(float)
    paths = jbgp.emulate(moving_model, X_NEW, 0, 20_000, 14, history=history)
    assert np.all(paths.y[..., :11] == history)
    assert_allclose(
        paths.y.mean(axis=0)[:, 11:], jbgp.predict(moving_model, X_NEW, history, 14).mean[:, 11:], atol=0.02
    )
    expected = jbgp.predict(moving_model, X_NEW, history)
    assert_allclose([paths.p.mean(0)[:, :11], paths.p.var(0)[:, :11]], [expected.mean, expected.variance], atol=0.01)


def test_a_short_history_runs_to_the_last_step_and_a_bad_one_is_refused(model):
    assert jbgp.emulate(model, X_NEW, 0, 10, history=np.ones((4, 3))).y.shape == (10, 4, model.steps)
    with pytest.raises(ValueError, match=r"history has shape \(3, 3\)"):
        jbgp.emulate(model, X_NEW, 0, history=np.ones((3, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("initial", [1, "unknown"])
def test_gaps_are_drawn_given_what_follows_them(initial):
    """With no GP and many data the transitions are known, so the gaps can be enumerated."""
    X, Y = make_data(2, replicates=100, deviation=0.0, memory=2.5)
    model = jbgp.fit(X, Y, ar_order=2, initial=initial, fixed={"variance": 1e-9, "theta": 1.0})
    level, history = model.coef[:3] @ [1, *X_NEW[1]], np.array([np.nan, 0, np.nan, np.nan, 1, np.nan])
    free = 60 if initial == "unknown" else 0

    def weight(series):
        p = expit(level + model.coef[3] * series[1:-1] + model.coef[4] * series[:-2])
        return np.prod(np.where(series[2:], p, 1 - p))

    starts = np.array(list(itertools.product([0, 1], repeat=2)))
    moves = np.array([[weight(np.r_[a, b[1]]) * (a[1] == b[0]) for b in starts] for a in starts])
    before = np.linalg.matrix_power(moves, free)[-1]
    series = np.array([s for s in itertools.product([0, 1], repeat=6) if s[1] == 0 and s[4] == 1])
    weights = [before @ [weight(np.r_[start, s]) for start in starts] for s in series]
    found = jbgp.emulate(model, X_NEW[1], 0, 20_000, 6, history=history).y.mean(axis=0)[0]
    assert_allclose(found, np.average(series, axis=0, weights=weights), atol=0.015)


@pytest.mark.slow
def test_with_a_posterior_what_z0_leaves_unknown_lasts_through_a_series(lasting_data):
    # With so short a range, Z₀ at a new input is its prior. The curve is then a one-dimensional integral in each draw.
    X, Y = lasting_data[0], np.minimum.accumulate(lasting_data[1][:, :6], axis=1)
    fixed = {"variance": 0, "persistent_variance": 4.0, "persistent_theta": 1e-6}
    model = jbgp.fit(X, Y, persistent=True, absorbing=0, mean="constant", fixed=fixed)
    posterior = jbgp.sample_posterior(model, 0)
    logits = posterior.coef.reshape(-1, 1) + 2 * ndtri((np.arange(200) + 0.5) / 200)
    curves = expit(logits.ravel())[:, None] ** np.arange(1, 7)
    curve = jbgp.predict_curve(model, X_NEW[:1], posterior=posterior)
    assert_allclose(curve.mean[0], curves.mean(axis=0), atol=0.015)
    assert_allclose(curve.variance[0] ** 0.5, curves.std(axis=0), atol=0.02)
