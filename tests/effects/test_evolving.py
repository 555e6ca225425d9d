"""An evolving surface, against a dense NumPy model with the whole kernel."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import NaiveEvolving, nudged
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit
from support import X_NEW, error_covariance_at, make_data, make_moving_data, run_script

import jbgp
from jbgp._effects.lag_modes import LagModes, leading_masks
from jbgp._effects.priors import selecting_priors
from jbgp._effects.score_tests import mantel_z
from jbgp._memory.states import every_past
from jbgp._model import read_model
from jbgp._search import budget

HISTORY = np.random.default_rng(0).integers(0, 2, (4, 14)).astype(float)


@pytest.fixture(scope="module")
def naive(moving_data, moving_model):
    return NaiveEvolving(*moving_data, moving_model.parameters)


def restricted_objective(model, data, values):
    """Minus the restricted Laplace likelihood, plus the priors as the manual states them."""
    here = NaiveEvolving(*data, values)
    coef = np.linalg.lstsq(here.D, here.eta, rcond=None)[0]
    for _ in range(20):
        w = expit(here.D @ coef) * expit(-here.D @ coef)
        coef = coef + np.linalg.solve(here.D.T @ (w[:, None] * here.D), here.D.T @ (here.y - expit(here.D @ coef)))
    table = {
        "variance": (1, 10, 0),
        "theta": (-1, 10, 0),
        "persistent_variance": (1, 5, 1),
        "persistent_theta": (-1, 2, min(1, 100 / w.sum())),
        "step_theta": (-1, 100 / model.steps**2, 0),
        "onset_theta": (-1, 10, 0),
        "lag_theta": (-1, 1, 0),
    }
    ratios = [(values[name] ** power / usual, pull) for name, (power, usual, pull) in table.items()]
    prior = sum(np.sum(np.log1p(ratio) ** 2 / 2 + pull * np.log1p(1 / ratio)) for ratio, pull in ratios)
    return prior - here.laplace() - np.linalg.slogdet(here.C)[1] / 2


def test_the_fit_is_the_optimum_of_the_naive_penalised_likelihood(moving_data, moving_model):
    table, values = moving_model.summary().parameters, moving_model.parameters
    free = np.isin(table["status"], ["estimated"])
    assert free[np.isin(table["parameter"], ["persistent_variance", "step_theta", "lag_theta[lag1]"])].all()
    ordered = {name.split("[")[0]: values[name.split("[")[0]] for name in table["parameter"]}
    slopes = [
        (restricted_objective(moving_model, moving_data, up) - restricted_objective(moving_model, moving_data, down))
        for (_, up, down), wanted in zip(nudged(ordered, 1e-3), free, strict=True)
        if wanted
    ]
    assert np.abs(slopes).max() / 2e-3 < 0.05
    away = [ordered | {"step_theta": values["step_theta"] * factor} for factor in (2, 2.004)]
    assert np.diff([restricted_objective(moving_model, moving_data, at) for at in away]) / 2e-3 > 0.5


def test_predictions_are_the_naive_ones_also_past_the_last_step(moving_model, naive):
    prediction = jbgp.predict(moving_model, X_NEW, HISTORY)
    errors = np.abs(np.array([prediction.mean, prediction.variance]) - naive.predict(X_NEW, HISTORY))
    # The features are chosen for the training cells, so what they leave out shows more in a forecast.
    assert errors[..., :10].max() < 2e-3 and errors.max() < 5e-3
    assert_allclose([moving_model.coef, moving_model.stderr], [naive.coef, np.diag(naive.C) ** 0.5], atol=0.02)
    spread = np.ptp(logit(prediction.interval()), axis=0).mean(axis=0)
    assert spread[-1] > 1.5 * spread[moving_model.steps - 3]


def test_errors_are_correlated_as_the_naive_ones_are(moving_model, naive):
    directions = np.random.default_rng(1).random((4, 14, 1, 2))
    found, flat = error_covariance_at(moving_model, HISTORY, directions), directions.reshape(-1, 2)
    assert_allclose(found, flat.T @ naive.latent(X_NEW, HISTORY)[1] @ flat, rtol=0.02)


def test_the_summary_says_what_it_found(moving_model, naive):
    text = " ".join(str(moving_model.summary()).split())
    after = [(naive.x, naive.t, np.c_[naive.D[:, :-1], np.full(len(naive.t), lag)]) for lag in (0, 1)]
    logits = [cells[2] @ naive.coef + naive.covariance(cells, naive.cells) @ naive.alpha for cells in after]
    reported = float(text.split("average memory effect of lag 1 is ")[1].split()[0])
    assert_allclose(reported, np.mean(logits[1] - logits[0]), atol=0.015)
    assert "it moves with the step" in text and "It varies from cell to cell" in text and "evolving=True" not in text
    assert moving_model.persistent_variance > 0 and moving_model.persistent_theta.shape == (2,)


@pytest.mark.slow
def test_a_surface_that_does_not_move_is_found_not_to():
    data = make_data(1, n=20, steps=10, replicates=3, persistent=2.0, deviation=0.0)
    model = jbgp.fit(*data, ar_order=1, evolving=True, persistent=True)
    text = " ".join(str(model.summary()).split())
    assert "it is the same at every step" in text and "It is the same everywhere" in text
    assert abs(model.coef[-1] - 0.8) < 2 * model.stderr[-1] and model.variance < 1e-3


def test_a_fit_without_it_names_it_and_warns_of_forecasts(model):
    plain = jbgp.fit(*make_moving_data(n=40, steps=12, replicates=None), ar_order=1)
    assert "evolving=True" in " ".join(plain.summary().notes)
    for forecast in (jbgp.predict, lambda *a, steps: jbgp.emulate(*a, 0, 10, steps)):
        with pytest.warns(jbgp.JbgpWarning, match="steps=13 goes past the 12.*evolving=True"):
            forecast(plain, X_NEW, steps=13)
        forecast(model, X_NEW, steps=13)
    assert "evolving" not in " ".join(model.summary().notes)


def test_it_comes_back_from_a_file_and_is_refused_where_it_cannot_work(moving_model, tmp_path):
    jbgp.save(moving_model, tmp_path / "model")
    jax.tree.map(assert_array_equal, jbgp.load(tmp_path / "model"), moving_model)
    with pytest.raises(ValueError, match="evolving=True, which the theorem lacks"):
        jbgp.interpolate(moving_model, X_NEW, np.full((20, 10), 0.5))
    with pytest.raises(ValueError, match="evolving=True needs at least 2 steps"):
        jbgp.fit(X_NEW, [0, 1, 1, 0], evolving=True)


@given(st.lists(st.floats(0.1, 50), max_size=4))
def test_the_lag_modes_give_the_correlation(theta):
    theta, patterns = np.array(theta), every_past(len(theta))[0, 0]
    features = np.asarray(LagModes.of(leading_masks(theta), theta)(patterns))
    assert_allclose(features @ features.T, np.exp(-np.abs(patterns[:, None] - patterns) @ (1 / theta)), atol=1e-6)


@given(st.floats(0.01, 6), st.floats(1, 1e4))
def test_the_penalty_has_its_slope(moving_model, at, information):
    entries = read_model(moving_model).layout.entries
    priors = selecting_priors(entries, {}, np.ones(len(entries), bool), np.zeros(len(entries), bool), information, 2)
    down, here, up = (priors.penalty(np.full(len(entries), at + h)) for h in (-1e-6, 0, 1e-6))
    assert_allclose(here[1], (up[0] - down[0]) / 2e-6, rtol=1e-5, atol=1e-8)
    assert np.all(here[2] > 0)


@pytest.mark.slow
def test_condition_is_the_naive_model_and_has_its_gradient(moving_data, moving_model):
    assert_allclose(jbgp.condition(moving_model).coef, moving_model.coef, atol=0.01)

    def level(factor):
        changed = jbgp.condition(moving_model, {"step_theta": moving_model.parameters["step_theta"] * factor})
        return jbgp.predict_curve(changed, X_NEW).mean[:, 3].sum()

    with jax.enable_x64():
        slope = jax.grad(level)(1.1)
    assert_allclose(slope, (level(1.1001) - level(1.0999)) / 2e-4, rtol=1e-3)
    assert_allclose(jax.jit(level)(1.1), level(1.1), atol=3e-3)


@pytest.mark.slow
def test_condition_finds_features_for_new_inputs_and_later_steps(moving_data, moving_model):
    X, Y = moving_data
    more = np.array([[1.8, 1.5]]), np.ones((1, 3, 14))
    both = np.r_[X, more[0]], np.r_[np.pad(Y, [(0, 0), (0, 0), (0, 4)], constant_values=np.nan), more[1]]
    with pytest.warns(jbgp.JbgpWarning, match="outside box"):
        new = jbgp.condition(moving_model, X=more[0], Y=more[1], append=True)
    expected = NaiveEvolving(*both, moving_model.parameters).predict(more[0], more[1][:, 0])[0]
    assert_allclose(jbgp.predict(new, more[0], more[1][:, 0]).mean, expected, atol=5e-3)
    with pytest.raises(ValueError, match="longer series outside"):
        jax.jit(lambda y: jbgp.condition(moving_model, X=both[0], Y=y).coef)(both[1])


@pytest.mark.slow
def test_two_lags_with_laplace_match_the_naive_model():
    data = make_moving_data(replicates=None, n=30, steps=12)
    held = {"lag_theta": {"lag2": 4.0, "lag1": 1.5}, "variance": 0.3, "theta": 0.2}
    model = jbgp.fit(*data, ar_order=2, evolving=True, method="laplace", fixed=held, box=(0, 1))
    assert_array_equal(model.parameters["lag_theta"], [1.5, 4.0])
    here = NaiveEvolving(*data, model.parameters | {"coef": model.coef}, order=2)
    assert_allclose(model.log_likelihood, here.laplace(), atol=0.15)
    assert_allclose(jbgp.predict(model, X_NEW, HISTORY).mean, here.predict(X_NEW, HISTORY)[0], atol=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_rank_grows_for_an_oscillation_whose_frequency_follows_an_input(monkeypatch):
    x, generator = np.linspace(0, 1, 60), np.random.default_rng(0)
    p = expit(3 * np.sin(np.arange(48) * (0.5 + 0.8 * x[:, None])))
    Y = generator.binomial(4, p)
    model = jbgp.fit(x, Y, trials=4, evolving=True)
    assert jbgp.rmspe(p, jbgp.predict(model, x).mean) < 0.075 and read_model(model).approximation.field.rank > 128
    monkeypatch.setattr(budget.Budget, "fits", lambda self, rank: self.adaptive_rank <= 128)
    with pytest.warns(jbgp.RankWarning, match="needs more than the 128 features"):
        jbgp.fit(x, Y, trials=4, evolving=True, fixed={"variance": 0})  # Z_t would take the oscillation instead.


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_sampler_agrees_with_nuts(moving_data, moving_model, naive):
    import numpyro
    from numpyro import distributions, infer

    values, vectors = np.linalg.eigh(naive.S)
    columns = np.c_[(vectors * np.sqrt(np.abs(values)))[:, values > 1e-3], naive.D]
    precision = np.r_[np.ones(columns.shape[1] - 4), np.zeros(4)]
    root = np.linalg.inv(np.linalg.cholesky(columns.T @ (naive.w[:, None] * columns) + np.diag(precision))).T

    def whole():
        u = root @ numpyro.sample("z", distributions.ImproperUniform(distributions.constraints.real, (), (len(root),)))
        numpyro.factor("prior", -precision @ u**2 / 2)
        numpyro.sample("y", distributions.Bernoulli(logits=columns @ u), obs=naive.y)

    chain = infer.MCMC(infer.NUTS(whole), num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0))
    p = expit(np.asarray(chain.get_samples()["z"]) @ (columns @ root).T)
    X, complete = moving_data[0], ~np.isnan(moving_data[1]).any(axis=(1, 2))
    expected = np.array(
        [[p[:, (naive.x == x).all(1) & (naive.t == t)].mean(1) for t in range(10)] for x in X[complete]]
    )
    posterior = jbgp.sample_posterior(moving_model, 0)
    found = posterior.p[:, :, complete]
    assert_allclose(found.mean(axis=(0, 1)), expected.mean(axis=-1), atol=0.015)
    assert_allclose(found.std(axis=(0, 1)), expected.std(axis=-1), atol=0.012)
    curves = [jbgp.predict_curve(moving_model, X_NEW[:3], 13, posterior=draws) for draws in (None, posterior)]
    assert_allclose(*[(curve.mean, curve.variance**0.5) for curve in curves], atol=0.03)


@pytest.mark.slow
def test_the_analyses_work_with_it(moving_data, moving_model):
    X, Y = make_moving_data(5, n=30, steps=10, second=0.7)
    for method in ("likelihood", "l2"):
        result = jbgp.calibrate(moving_model, X[:, :1], Y, [1], method=method)
        assert result.interval()[0] < 0.7 < result.interval()[1] and np.ptp(result.interval()) < 0.7
    effects = jbgp.main_effects(moving_model, num_values=3, num_samples=8)["probability"].reshape(2, 3)
    assert np.all(np.diff(effects[1]) > 0)
    memory = jbgp.memory_effect(moving_model, [[0.1, 0.5], [0.9, 0.5]])
    assert memory[1] > 0.2 > memory[0]
    far = np.array([[0.5, 0.5], [1.5, 0.2], [1.5, 0.2], [-0.5, 0.5]])
    assert sorted(jbgp.next_inputs(moving_model, 2, candidates=far)[:, 0]) == [-0.5, 1.5]
    assert jbgp.predictive_check(moving_model, 0, 100)["p"].min() > 0.02


@pytest.mark.slow
def test_a_mesh_gives_the_same_fit(moving_model):
    script = """
        import jax, jbgp, support
        mesh = jax.make_mesh((4,), ("blocks",))
        model = jbgp.fit(*support.make_moving_data(), ar_order=1, evolving=True, box=(0, 1), mesh=mesh)
        print(*jbgp.predict(model, support.X_NEW, support.X_NEW > 0.5).mean.ravel())
    """
    found = np.array(run_script(script, JAX_NUM_CPU_DEVICES="4").split(), float)
    assert_allclose(found, jbgp.predict(moving_model, X_NEW, X_NEW > 0.5).mean.ravel(), atol=1e-4)


def test_the_test_for_time_correlation_has_the_moments_of_all_orders():
    first, second = (matrix + matrix.T for matrix in np.random.default_rng(0).random((2, 5, 5)))
    z = [mantel_z(first[np.ix_(order, order)], second) for order in map(list, itertools.permutations(range(5)))]
    assert_allclose([np.mean(z), np.std(z)], [0, 1], atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.RankWarning")
def test_it_combines_with_low_rank_two_lags_and_an_unknown_start():
    X, Y = make_data(3, n=24, steps=8, replicates=5, persistent=1.5, missing=0.05)
    model = jbgp.fit(X, Y, ar_order=2, evolving=True, initial="unknown", rank=16, kernel=jbgp.Matern(), drop="lag2")
    posterior, curve = jbgp.sample_posterior(model, 0, 2), jbgp.predict_curve(model, X_NEW[:3])
    assert model.converged and model.variance > 0.3 and posterior.mixed and "effect of lag 2" in str(model.summary())
    assert_allclose(jbgp.emulate(model, X_NEW[:3], 0, 10_000).p.mean(axis=0), curve.mean, atol=0.015)
    assert np.abs(jbgp.predict(model, X_NEW[:3], posterior=posterior).mean - curve.mean).mean() < 0.015
