"""`memory="history"`: its summaries, its filter, and its surface against a dense model with the whole kernel."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import NaiveVariational, power_exponential, summaries
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_wearing_data, run_script

import jbgp
from jbgp._memory.memory import Memory
from jbgp._response.binary import Binary
from jbgp._response.observed import Responses
from jbgp._response.summaries import Spells

INSIDE = X_NEW[:3]


def pasts_of(series, initial=0):
    series = np.array(series, float)[None, None]
    return Memory(Binary(), 1, initial, summaries=Spells()).pasts_along(
        Responses(np.nan_to_num(series), 1.0 * ~np.isnan(series))
    )[0, :, 0]


@given(st.lists(st.integers(0, 1), min_size=1, max_size=30), st.integers(0, 1))
def test_the_summaries_are_those_that_the_manual_defines(series, initial):
    assert_allclose(pasts_of(series, initial), summaries(series, initial))


def test_the_first_guess_at_a_gap_is_the_nearest_response():
    gap = np.nan
    assert_array_equal(pasts_of([gap, 1, 1, gap, gap, gap, 0, gap, 1]), pasts_of([0, 1, 1, 1, 1, 0, 0, 0, 1]))


class NaiveHistory(NaiveVariational):
    """`pasts` holds the summaries of the training cells and of the new ones, each under its number of cells."""

    def covariance(self, left, right):
        given = self.parameters
        theta = np.hstack([given[f"{name}_theta"] for name in ("persistent", "step", "onset", "history")])
        a, b = (np.c_[x, t, 1 / (1 + t), self.pasts[len(t)]] for x, t, _ in (left, right))
        return given["persistent_variance"] * power_exponential(a, b, theta)


@pytest.mark.slow
def test_the_fit_is_the_naive_one():
    X, Y = make_wearing_data(n=16, steps=12)
    model = jbgp.fit_emulator(X, Y, kernel=jbgp.PowerExponential(), fixed={"variance": 0}, initial=0)
    new = make_wearing_data(1, n=3, steps=12)
    NaiveHistory.pasts = {series.size: np.vstack(list(map(summaries, series))) for series in (Y, new[1])}
    here = NaiveHistory(X, Y, model.parameters)
    found = jbgp.predict(model, *new)
    assert_allclose([found.mean, found.variance], here.predict(*new), atol=0.01)


def test_the_summary_says_what_the_series_remember(wearing_model):
    text = " ".join(str(wearing_model.summary()).split())
    assert "after a 1, the probability falls with the time in that state" in text


def test_it_comes_back_from_a_file(wearing_model, tmp_path):
    jbgp.save(wearing_model, tmp_path / "model")
    jax.tree.map(assert_array_equal, jbgp.load(tmp_path / "model"), wearing_model)


def test_what_cannot_work_is_refused_by_name(wearing_data, wearing_model):
    with pytest.raises(ValueError, match=r"memory='history' .* initial='unknown'"):
        jbgp.fit(*wearing_data, memory="history", initial="unknown")
    with pytest.raises(ValueError, match="memory='history' needs at least 2 steps"):
        jbgp.fit(X_NEW, [0, 1, 1, 0], memory="history")
    with pytest.raises(ValueError, match="memory='history', which the theorem lacks"):
        jbgp.interpolate(wearing_model, X_NEW, np.full(wearing_data[1].shape, 0.5))
    with pytest.raises(ValueError, match="model has memory='history'"):
        jbgp.compare_lags(wearing_model)


@pytest.mark.slow
def test_a_curve_is_the_mean_of_paths_and_has_its_derivative(wearing_model):
    paths = jbgp.emulate(wearing_model, INSIDE, 0, 4000)
    assert_allclose(jbgp.predict_curve(wearing_model, INSIDE).mean, paths.p.mean(axis=0), atol=0.025)

    def level(x):
        return jbgp.predict_curve(wearing_model, x[None]).mean.mean()

    with jax.enable_x64():
        slopes = jax.jit(jax.vmap(jax.grad(level)))(INSIDE)
    shift = np.array([1e-4, 0])
    assert_allclose(slopes[:, 0], [(level(x + shift) - level(x - shift)) / 2e-4 for x in INSIDE], rtol=1e-3)
    assert_allclose(jax.jit(level)(INSIDE[0]), level(INSIDE[0]), atol=2e-3)


@pytest.mark.slow
def test_a_traced_series_scores_as_a_concrete_one_does(wearing_model):
    X, Y = make_wearing_data(1, n=8)
    traced = jax.jit(lambda Y: jbgp.log_likelihood(wearing_model, X, Y))(Y)
    assert_allclose(traced, jbgp.log_likelihood(wearing_model, X, Y), rtol=2e-3)


@pytest.mark.slow
def test_the_analyses_work_with_it(wearing_model):
    X, Y = make_wearing_data(5, n=40, second=0.7)
    for method in ("l2", "likelihood"):
        result = jbgp.calibrate(wearing_model, X[:, :1], Y, [1], method=method)
        assert result.interval()[0] < 0.7 < result.interval()[1] and np.ptp(result.interval()) < 0.7
    assert "Z_t" not in str(result)
    candidates = np.array([[0.5, 0.5], [1.8, 0.2], [0.5, 0.7], [0.5, -0.3]])
    assert_array_equal(jbgp.next_inputs(wearing_model, candidates=candidates), [[1.8, 0.2]])
    assert jbgp.next_inputs(wearing_model, candidates=candidates[1:], calibration=result)[0, 1] == 0.7
    effects = jbgp.main_effects(wearing_model, num_values=3, num_samples=8)["probability"].reshape(2, 3)
    assert np.all(np.diff(effects[1]) > 0)
    assert np.all(jbgp.memory_effect(wearing_model, INSIDE) > 0.2)


@pytest.mark.slow
def test_the_check_of_whole_paths_rejects_one_lag_and_accepts_the_whole_past(wearing_data, wearing_model):
    one_lag = jbgp.predictive_check(jbgp.fit(*wearing_data, ar_order=1, fixed={"variance": 0}), 0, 200)
    assert one_lag["p"].min() < 0.05
    assert "memory='history'" in str(one_lag) and "memory=" in one_lag._repr_html_()
    whole = jbgp.predictive_check(wearing_model, 0, 200)
    assert whole["p"].min() > 0.05 and "Note" not in str(whole)


@pytest.mark.slow
def test_refit_and_a_mesh_give_what_fit_does(wearing_data, wearing_model):
    script = """
        import jax, jbgp, support
        model = jbgp.fit_emulator(*support.make_wearing_data(), box=(0, 1), mesh=jax.make_mesh((4,), ("blocks",)))
        print(*jbgp.predict(model, support.X_NEW, support.X_NEW > 0.5).mean.ravel())
    """
    expected = jbgp.predict(wearing_model, X_NEW, X_NEW > 0.5).mean
    assert_allclose(np.array(run_script(script, JAX_NUM_CPU_DEVICES="4").split(), float), expected.ravel(), atol=1e-3)
    again = jax.jit(lambda Y: jbgp.refit(wearing_model, Y=Y))(wearing_data[1])
    assert again.converged
    assert_allclose(jbgp.predict(again, X_NEW, X_NEW > 0.5).mean, expected, atol=0.02)
