"""The estimate of a fit's loss on held-out runs, and what a fit does about a large one."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from support import make_data, make_series, slow_but_first

import jbgp
from jbgp import _held_out as held_out
from jbgp._base.subsets import scattered_subset
from jbgp._held_out import held_out_loss_ratio
from jbgp._model import read_model
from jbgp._search.budget import Budget


def naive_held_out_log_score(X, Y, parameters, inputs):
    """Krige the cells of each of these `inputs` from the working responses of all the others, and score its series."""
    fit = naive.Naive(X, Y, parameters)
    series_variance = parameters.get("series_variance", 0.0)
    grid = np.linspace(-6, 6, 61)
    log_prior = -(grid**2) / 2 - logsumexp(-(grid**2) / 2)
    total = 0.0
    for x in inputs:
        out = (fit.x == x).all(axis=1)
        inverse = np.linalg.inv(fit.S[np.ix_(~out, ~out)] + np.diag(1 / fit.w[~out]))
        coef_covariance = np.linalg.inv(fit.D[~out].T @ inverse @ fit.D[~out])
        smoother = fit.S[np.ix_(out, ~out)] @ inverse
        left = fit.D[out] - smoother @ fit.D[~out]
        mean = smoother @ fit.z[~out] + left @ coef_covariance @ fit.D[~out].T @ inverse @ fit.z[~out]
        covariance = fit.S[np.ix_(out, out)] - smoother @ fit.S[np.ix_(~out, out)] + left @ coef_covariance @ left.T
        signs = 2 * fit.y[out] - 1
        variance = np.diag(covariance) - series_variance
        chances = [naive.normal_means(expit, signs * (mean + b), variance) for b in np.sqrt(series_variance) * grid]
        for series in np.unique(fit.series[out]):
            total += logsumexp(np.log(chances)[:, fit.series[out] == series].sum(axis=1) + log_prior)
    return total


WITH_Z = {"variance": 1.5, "theta": 0.1}


@pytest.mark.parametrize(
    ("held", "replicates", "tolerance"),
    slow_but_first(
        (WITH_Z | {"nugget": 0.5}, None, 1e-4),
        ({"variance": 0}, 3, 1e-4),
        (WITH_Z, 3, 1e-4),
        ({"variance": 0, "series_variance": 2.0}, 2, 1e-4),
        # Beside intercepts, Z_t is taken out only approximately.
        (WITH_Z | {"series_variance": 2.0, "nugget": 0.5}, 2, 0.02),
    ),
)
@pytest.mark.filterwarnings("ignore:The fit overfits")
def test_the_held_out_loss_is_that_of_kriging_each_input_from_the_others(held, replicates, tolerance):
    X, Y = make_data(n=20, steps=8, replicates=replicates, persistent=1.5, missing=0.05)
    fixed = held | {"persistent_variance": 6.0, "persistent_theta": 0.05}
    options = {"persistent": True, "series_effect": "series_variance" in held}
    # A fit factors its last system one step before the mode, and `condition` does so at the mode.
    model = jbgp.condition(jbgp.fit(X, Y, ar_order=1, fixed=fixed, **options))
    plain = jbgp.fit(X, Y, ar_order=1, fixed={"variance": 0})
    expected = naive_held_out_log_score(X, Y, model.parameters, X) / (-plain.aic / 2)
    assert_allclose(held_out_loss_ratio(read_model(model)), expected, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit overfits", "ignore::jbgp.RankWarning")
@pytest.mark.parametrize(("rank", "tolerance"), [(None, 1e-4), (32, 0.01)])
def test_a_large_fit_is_judged_by_a_subset_of_its_sites_with_either_solver(monkeypatch, rank, tolerance):
    monkeypatch.setattr(held_out, "_MOST_CELLS", 0)
    X, Y = make_data(n=40, steps=6, persistent=1.5)
    fixed = WITH_Z | {"persistent_variance": 3.0, "persistent_theta": 0.2}
    model = jbgp.condition(jbgp.fit(X, Y, ar_order=1, persistent=True, fixed=fixed, rank=rank))
    kept = np.argsort(X[:, 0])[scattered_subset(40, 16)]
    coef = jbgp.fit(X, Y, ar_order=1, fixed={"variance": 0}).coef
    _, _, design, y = naive.rows(X[kept], Y[kept])
    of_regression = np.log(expit((2 * y - 1) * (design @ coef))).sum() - len(coef) * 16 / 40
    expected = naive_held_out_log_score(X, Y, model.parameters, X[kept]) / of_regression
    assert_allclose(held_out_loss_ratio(read_model(model)), expected, rtol=tolerance)


def sticky_runs():
    """Long spells, which a rough surface can mistake for a level of each run's own."""
    generator = np.random.default_rng(0)
    X = generator.random((40, 4))
    return X, make_series(generator, np.full((40, 20), -3.0) + X[:, :1], deviation=0.0, memory=5.5)


@pytest.mark.slow
def test_a_fit_that_learns_its_runs_by_heart_says_so_and_cross_validation_agrees():
    rough = {"variance": 0, "persistent_variance": 30.0, "persistent_theta": 0.01}
    with pytest.warns(jbgp.JbgpWarning, match="overfits.*method='variational'"):
        model = jbgp.fit(*sticky_runs(), ar_order=1, persistent=True, fixed=rough)
        mean_score = jbgp.cross_validate(model, 0).scores["logarithmic"].mean()
    plain = jbgp.fit(*sticky_runs(), ar_order=1, fixed={"variance": 0})
    assert_allclose(held_out_loss_ratio(read_model(model)), mean_score * 800 / (-plain.aic / 2), rtol=0.15)
    assert "overfits" in " ".join(model.summary().notes)


def lingering_runs(seed, n):
    """Whether a slowly wandering level is above 0. One lag cannot follow it, and only the first input moves it."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, 8))
    level = X[:, :1] - 0.5 + generator.normal(size=(n, 1)) + 0.2 * generator.normal(size=(n, 24)).cumsum(axis=1)
    return X, (level > 0).astype(float)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.RankWarning")
def test_a_surface_that_would_overfit_is_held_at_a_variance_that_predicts_new_runs(tmp_path, monkeypatch):
    """The first rank is enough to overfit with, and the higher ones that so rough a surface asks for take minutes."""
    monkeypatch.setattr(Budget, "fits", lambda budget, ranks: budget.adaptive_rank <= 128)
    runs, new_runs = lingering_runs(0, 48), lingering_runs(1, 500)
    options = {"ar_order": 1, "initial": "unknown", "box": (0, 1)}
    plain = jbgp.fit(*runs, **options, fixed={"variance": 0})
    model = jbgp.fit(*runs, **options, evolving=True, fixed={"variance": 0})
    with pytest.warns(jbgp.JbgpWarning, match="overfits"):
        free = jbgp.fit(*runs, **options, evolving=True, fixed={"variance": 0}, method="laplace")
    of_plain, of_model, of_free = (jbgp.log_likelihood(each, *new_runs) for each in (plain, model, free))
    assert of_model / of_plain < 1.1 < of_free / of_plain

    jbgp.save(model, tmp_path / "model")
    notes = " ".join(jbgp.load(tmp_path / "model").summary().notes)
    assert f"persistent_variance is held at {model.persistent_variance:g}" in notes
    assert "overfits" not in notes


def test_a_surface_that_does_not_overfit_keeps_its_estimated_variance(moving_model):
    parameters = moving_model.summary().parameters
    assert dict(zip(parameters["parameter"], parameters["status"], strict=True))["persistent_variance"] == "estimated"
