"""Pairs of option values, through fit, sample, predict, curve, emulate, calibrate, save and load."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import make_series

import jbgp

STEPS, HIDDEN = 8, 0.6
OPTIONS = {
    "start": [{}, {"initial": 1}, {"initial": "unknown"}, {"absorbing": 1}],
    "kernel": [{}, {"kernel": jbgp.PowerExponential(1.5)}, {"kernel": jbgp.Matern(2.5)}],
    "surface": [{}, {"persistent": True}, {"evolving": True}],
    "method": [{}, {"method": "laplace"}, {"method": "bayes"}],
    "fixed": [{}, {"fixed": {"variance": 0}}, {"fixed": {"theta": {"hidden": np.inf}}}],
    "orthogonal": [{}, {"orthogonal": True}],
    "rank": [{}, {"rank": 24}],
    "series_effect": [{}, {"series_effect": True}],
    "nugget": [{}, {"nugget": "estimate"}],
}
DATA = ("replicates", "missing", "covariate", "category")
# One digit for each of the options, and then for each trait of the data.
CASES = [
    "0000000000000",
    "2101001111011",
    "3200211001010",
    "3022011110111",
    "1001211100010",
    "2222200010100",
    "2010111001111",
    "1212011001111",
    "0202110010100",
    "1120100111101",
    "3111100000100",
    "0221101100000",
    "0112210111011",
]
# The variational method and the whole past, with every trait of the data. The random problems pair them with the rest.
FURTHER = {
    "0200100001111": {"method": "variational", "memory": "history"},
    "1000000101100": {"method": "variational", "memory": "history"},
    "0010001011011": {"method": "variational"},
}


def test_the_cases_cover_every_pair():
    counts = [*map(len, OPTIONS.values()), *[2] * len(DATA)]
    for first, second in itertools.combinations(range(len(counts)), 2):
        assert len({(case[first], case[second]) for case in CASES}) == counts[first] * counts[second], (first, second)


def simulate(generator, hidden, options, replicates, missing, covariate, category):
    """X, Y and the covariates, from a simulator that has only what the options allow for."""
    X, steps = pd.DataFrame({"known": generator.random(len(hidden)), "hidden": hidden}), np.arange(STEPS)
    known, covariates = X[["known"]].to_numpy(), {}
    logit = 4 * (hidden[:, None] - 0.5) + known + 0.0 * steps - (2.0 if "absorbing" in options else 1.0)
    if options.get("persistent") or options.get("evolving"):
        logit += np.sin(6 * known + 0.5 * steps * options.get("evolving", False))
    if options.get("fixed") != {"variance": 0}:
        logit += np.cos(7 * known + steps**2)
    if covariate:
        covariates = {"dose": generator.normal(size=logit.shape)}
        logit += 0.5 * covariates["dose"]
    if category:
        X["arm"] = pd.Categorical(np.resize(["a", "b", "c"], len(X)))
        logit += 0.7 * (X[["arm"]] == "b").to_numpy()
    Y = make_series(generator, np.stack([logit] * (1 + 2 * replicates), 1), options.get("series_effect", 0) * 0.8, 0.8)
    Y = np.maximum.accumulate(Y, axis=2) if "absorbing" in options else Y
    return X, np.where(generator.random(Y.shape) < 0.1 * missing, np.nan, Y), covariates


def saved_and_loaded(value, path):
    jbgp.save(value, path)
    return jbgp.load(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.RankWarning")
@pytest.mark.parametrize("case", [*CASES, *FURTHER])
def test_options_combine(tmp_path, case):
    generator, digits = np.random.default_rng(0), list(map(int, case))
    options = {k: v for values, digit in zip(OPTIONS.values(), digits, strict=False) for k, v in values[digit].items()}
    options |= FURTHER.get(case, {})
    traits = dict(zip(DATA, digits[len(OPTIONS) :], strict=True))
    runs = 192 if "absorbing" in options and not traits["replicates"] else 48  # An absorbed series has one event.
    X, Y, covariates = simulate(generator, generator.random(runs), options, **traits)
    model = jbgp.fit(X, Y, ar_order=1, covariates=covariates, box=(0, 1), **options)
    posterior = jbgp.sample_posterior(model, 0, sample_coef=True)
    assert model.converged and posterior.mixed and posterior.p.shape == (4, 500, runs, STEPS)
    loaded, draws = saved_and_loaded(model, tmp_path / "model"), saved_and_loaded(posterior, tmp_path / "posterior")
    assert repr(loaded.summary()) == repr(model.summary())

    X_new, Y_field, covariates = simulate(generator, np.full(32, HIDDEN), options, **traits)
    gaussian = jbgp.predict(model, X_new, covariates=covariates)
    assert_array_equal(jbgp.predict(loaded, X_new, covariates=covariates).mean, gaussian.mean)
    # The exact posterior is skewed, so its Gaussian approximation is close but not equal.
    sampled = jbgp.predict(loaded, X_new, posterior=draws, covariates=covariates)
    assert np.abs(sampled.mean - gaussian.mean).mean() < 0.025
    assert_allclose(sampled.variance.mean(), gaussian.variance.mean(), rtol=0.15)

    curve = jbgp.predict_curve(loaded, X_new, covariates=covariates)
    assert_allclose(curve.mean, gaussian.mean, atol=1e-9)
    assert np.all((curve.variance > 0) & (curve.variance < 1.05 * gaussian.variance))
    paths = jbgp.emulate(loaded, X_new, 0, num_draws=2000, covariates=covariates)
    assert np.abs(paths.p.mean(axis=0) - curve.mean).mean() < 0.01

    result = jbgp.calibrate(loaded, X_new.drop(columns="hidden"), Y_field, ["hidden"], starts=2, covariates=covariates)
    assert abs(result.estimate[0] - HIDDEN) < 3.5 * result.stderr[0] < 0.5


@pytest.mark.parametrize(
    ("steps", "options", "names"),
    [
        (1, {"persistent": True}, "persistent=True .* T=1"),
        (1, {"evolving": True, "method": "bayes"}, "evolving=True .* T=1"),
        (1, {"series_effect": True}, "series_effect=True .* T=1"),
        (4, {"trials": 2, "absorbing": 1}, "trials .* absorbing"),
        (4, {"prior_scales": {"variance": 2}, "persistent": True}, "prior_scales .* method='pql'"),
        (4, {"fixed": {"step_theta": 2}, "persistent": True}, "fixed has 'step_theta'"),
        (4, {"fixed": {"lag_theta": 2}, "evolving": True, "ar_order": 1, "absorbing": 1}, "fixed has 'lag_theta'"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_by_name(data, steps, options, names):
    with pytest.raises(ValueError, match=names):
        jbgp.fit(data[0], np.maximum.accumulate(data[1][:, :steps], axis=1), **options)
