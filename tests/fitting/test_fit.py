import functools

import naive
import numpy as np
import pytest
from naive import Naive, nudged
from numpy.testing import assert_allclose
from support import X_NEW, make_data

import jbgp
from jbgp.simulators import friedman_study, gp_study

HELD = {"variance": 1.2, "theta": np.array([0.2, 0.5])}
LASTING = {"persistent_variance": 0.7, "persistent_theta": np.array([0.1, 0.3])}


def awkward_data(missing_step):
    """Replicates, duplicate rows, missing cells and a wholly missing step."""
    X, Y = make_data(2, n=24, steps=7, replicates=3, persistent=2.0, missing=0.08)
    X[-3:], Y[..., missing_step] = X[:3], np.nan
    return X, Y


@pytest.fixture(scope="module")
def awkward():
    """No estimate ends at a limit on these, so every gradient must vanish."""
    return awkward_data(3)


@pytest.mark.parametrize(
    ("kernel", "correlation", "order", "fixed"),
    [
        (jbgp.PowerExponential(), naive.power_exponential, 1, HELD | LASTING | {"nugget": 0.3}),
        (jbgp.Matern(0.5), functools.partial(naive.matern, nu=0.5), 3, HELD),
        (jbgp.Matern(1.5), functools.partial(naive.matern, nu=1.5), 2, HELD),
    ],
)
def test_fixed_parameters_give_the_naive_mode_and_prediction(kernel, correlation, order, fixed):
    awkward = awkward_data(5)  # late enough to leave cells with three lags
    model = jbgp.fit(*awkward, ar_order=order, kernel=kernel, persistent="nugget" in fixed, fixed=fixed)
    expected = Naive(*awkward, fixed, order, correlation)
    assert model.variance == 1.2 and model.theta.tolist() == [0.2, 0.5]
    assert_allclose(model.coef, expected.coef, atol=1e-6)
    assert_allclose(model.coef_covariance, expected.C, atol=1e-4)
    assert_allclose(model.log_likelihood, expected.laplace(), atol=1e-5)
    history = np.random.default_rng(0).integers(0, 2, (4, 9)).astype(float)
    prediction = jbgp.predict(model, X_NEW, history)
    assert_allclose([prediction.mean, prediction.variance], expected.predict(X_NEW, history), atol=3e-5)


@pytest.mark.parametrize("options", [{"persistent": True}, {"nugget": "estimate", "fixed": {"variance": 0.5}}])
def test_pql_ends_where_the_naive_reml_gradient_vanishes(awkward, options):
    model = jbgp.fit(*awkward, ar_order=1, **options)
    assert set(model.summary().parameters["status"]) <= {"estimated", "fixed"}
    here = Naive(*awkward, model.parameters)
    for name, up, down in nudged(model.parameters, 1e-4):
        slope = (here.reml(Naive(*awkward, up)) - here.reml(Naive(*awkward, down))) / 2e-4
        assert (abs(slope) < 2e-3) == (name not in options.get("fixed", {})), name


def test_laplace_ends_at_the_maximum_of_the_naive_likelihood(awkward):
    model = jbgp.fit(*awkward, ar_order=1, persistent=True, method="laplace")
    best = model.parameters | {"coef": model.coef}
    here = Naive(*awkward, best)
    assert_allclose(model.log_likelihood, here.laplace(), atol=1e-5)
    assert_allclose([model.aic, model.bic], -2 * here.laplace() + 10 * np.array([2, np.log(len(here.y))]), atol=1e-4)
    for name, up, down in nudged(best, 1e-3):
        assert abs(Naive(*awkward, up).laplace() - Naive(*awkward, down).laplace()) / 2e-3 < 3e-3, name


def test_laplace_agrees_with_gpboost():
    import gpboost

    X, Y = make_data(3, n=60)
    x, step, design, y = naive.rows(X, Y)
    peer = gpboost.GPModel(gp_coords=x, cluster_ids=step, cov_function="gaussian_ard", likelihood="bernoulli_logit")
    peer.fit(y=y, X=design)
    model = jbgp.fit(X, Y, ar_order=1, method="laplace")
    assert_allclose(model.coef, np.ravel(peer.get_coef()), atol=0.02)
    assert abs(model.log_likelihood + peer.get_current_neg_log_likelihood()) < 0.05


def test_covariance_intervals_use_the_average_information(data, model):
    here = Naive(*data, model.parameters)
    P = here.Vi - here.Vi @ here.D @ here.C @ here.D.T @ here.Vi
    moved = [
        (Naive(*data, up).S - Naive(*data, down).S) / 2e-5 @ here.alpha
        for _, up, down in nudged({"variance": model.variance, "theta": model.theta}, 1e-5)
    ]
    stderr = np.sqrt(np.diag(np.linalg.inv(np.array(moved) @ P @ np.array(moved).T / 2)))
    table = model.summary().parameters
    assert_allclose(np.log(table["upper"] / table["estimate"]), 1.959964 * stderr, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"interaction_order": 1}, ("intercept", "x0", "x1", "x0:lag1", "x1:lag1")),
        (
            {"mean": "constant", "ar_order": 1, "interaction_order": 1, "drop": ["intercept"]},
            ("lag1", "x0:lag1", "x1:lag1"),
        ),
    ],
)
def test_terms_without_their_parents_are_those_of_the_users_units(data, options, names):
    from sklearn.linear_model import LogisticRegression

    X, Y = data[0] * [3, 0.5] + [2, -1], data[1]
    model = jbgp.fit(X, Y, fixed={"variance": 1e-10, "theta": 1.0}, **options)
    x, _, design, y = naive.rows(X, Y)
    columns = dict(
        zip(("intercept", "x0", "x1", "lag1", "x0:lag1", "x1:lag1"), [*design.T, *x.T * design[:, 3]], strict=True)
    )
    expected = LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    assert model.coef_names == names
    assert_allclose(model.coef, expected.fit(np.column_stack([columns[n] for n in names]), y).coef_[0], atol=1e-6)


def test_many_trials_stay_accurate():
    generator = np.random.default_rng(0)
    x = np.linspace(0, 1, 150)
    p = 1 / (1 + np.exp(-2 * np.sin(6 * x)))
    model = jbgp.fit(x, generator.binomial(100_000, p), trials=100_000)
    assert model.converged
    assert_allclose(jbgp.predict(model, x).mean[:, 0], p, atol=2e-3)


def test_an_unconverged_fit_says_so(data):
    with pytest.warns(jbgp.ConvergenceWarning, match="max_iterations"):
        model = jbgp.fit(*data, ar_order=1, max_iterations=2)
    assert not model.converged and "NOT converged" in str(model.summary())


@pytest.mark.slow
def test_a_false_optimum_at_a_huge_variance_is_passed_over():
    study = friedman_study(6, 60, 8)
    model = jbgp.fit(study.X, study.Y, ar_order=1, method="laplace")
    assert model.converged and model.variance < 10


@pytest.mark.slow
def test_the_persistent_term_is_recommended_and_kept_only_where_it_exists():
    lasting, fleeting = friedman_study(0, 100), gp_study(0, 100)
    plain = [jbgp.fit(s.X, s.Y, ar_order=1) for s in (lasting, fleeting)]
    assert ["persistent=True" in " ".join(m.summary().notes) for m in plain] == [True, False]
    both = [jbgp.fit(s.X, s.Y, ar_order=1, persistent=True) for s in (lasting, fleeting)]
    assert both[0].persistent_variance > 1 and abs(both[0].coef[-1] - 1) < abs(plain[0].coef[-1] - 1)
    assert "persistent_variance is at its lower limit" in " ".join(both[1].summary().notes)
    assert_allclose(both[1].coef, plain[1].coef, atol=1e-2)


@pytest.mark.slow
def test_an_orthogonal_fit_notes_a_level_that_moves():
    fits = [jbgp.fit(*make_data(deviation=deviation), ar_order=1, orthogonal=True) for deviation in (1.3, 0.0)]
    assert ["orthogonal=False" in " ".join(fit.summary().notes) for fit in fits] == [True, False]


@pytest.mark.slow
def test_the_gp_study_is_predicted_well_and_honestly():
    found = []
    for seed in range(10):
        study = gp_study(seed)
        model = jbgp.fit(study.X, study.Y, ar_order=1)
        given, free = jbgp.predict(model, study.X_test, study.Y_test), jbgp.predict(model, study.X_test)
        lower, upper = given.interval()
        held = np.mean((lower <= study.p_test) & (study.p_test <= upper))
        found.append((jbgp.rmspe(study.p_test, given.mean), jbgp.rmspe(study.p_test, free.mean), held))
    given, free, held = np.mean(found, axis=0)
    assert given <= 0.090 and free <= 0.110 and 0.90 <= held <= 0.98


def test_a_model_is_immutable(data, model):
    with pytest.raises(AttributeError):
        model.variance = 3.0
    with pytest.raises(ValueError, match="read-only"):
        model.theta[0] = 3.0
    assert data[0].flags.writeable and data[1].flags.writeable
