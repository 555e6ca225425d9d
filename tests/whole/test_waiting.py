"""What keeps a user from waiting: few compilations, progress, and shortcuts that stay near the long way."""

import functools
import io
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, compilations, make_counts, make_data, make_population, make_wearing_data

import jbgp
from jbgp._base import progress
from jbgp._base.pieces import in_pieces
from jbgp._base.precision import run
from jbgp._model import read_model
from jbgp._prediction import chunks

PAPER = functools.partial(jbgp.fit, ar_order=1, box=(0, 1))
BAYES = functools.partial(PAPER, method="bayes")
PERSISTENT = functools.partial(PAPER, persistent=True)
PRESET = functools.partial(jbgp.fit_emulator, box=(0, 1))


def make_populations(n):
    X = np.random.default_rng(0).random((n, 2))
    return X, make_population(np.random.default_rng(1), X)


@pytest.mark.parametrize(
    ("fit", "make"),
    [
        (PAPER, make_data),
        pytest.param(BAYES, make_data, marks=pytest.mark.slow),
        pytest.param(PERSISTENT, functools.partial(make_data, persistent=1.5), marks=pytest.mark.slow),
        pytest.param(PRESET, make_wearing_data, marks=pytest.mark.slow),
        pytest.param(PRESET, make_populations, marks=pytest.mark.slow),
    ],
)
def test_a_round_that_adds_a_run_compiles_nothing_and_ends_where_a_fit_does(fit, make):
    X, Y = make(n=62)
    candidates = np.random.default_rng(0).random((8, 2))

    def one_round(model, row):
        jbgp.next_inputs(model, candidates=candidates)
        model = jbgp.refit(model, X[row : row + 1], Y[row : row + 1], append=True)
        jbgp.predict(model, X[: row - 55], Y[: row - 55])
        return model

    model = one_round(fit(X[:58], Y[:58]), 58)
    with compilations() as compiled:
        for row in range(59, 62):
            model = one_round(model, row)
    assert not compiled and model.converged
    anew = fit(X, Y)
    tolerance = 1e-3 if fit is PAPER else 0.3  # in standard errors; the searches end this near to an optimum
    assert_allclose(model.coef / anew.stderr, anew.coef / anew.stderr, atol=tolerance)


def test_another_number_of_rows_compiles_nothing(model):
    inputs = np.random.default_rng(0).random((300, 2))
    whole = jbgp.predict(model, inputs).interval()
    with compilations() as compiled:
        for rows in (1, 7, 100):
            assert_allclose(jbgp.predict(model, inputs[:rows]).interval(), np.array(whole)[:, :rows], atol=1e-10)
    assert not compiled


@pytest.mark.slow
def test_a_model_of_the_whole_past_is_sent_to_no_input_that_it_has_run(wearing_model, wearing_data):
    first = jbgp.next_inputs(wearing_model)
    unobserved = np.full_like(wearing_data[1][:1], np.nan)  # A run without data leaves that input the least certain.
    model = jbgp.condition(wearing_model, X=first, Y=unobserved, append=True)
    assert np.any(jbgp.next_inputs(model) != first)
    assert_array_equal(jbgp.next_inputs(model, candidates=np.vstack([[0.5, 0.5], first])), first)


def test_sensitivity_is_near_that_of_the_whole_prediction(wearing_model):
    effects = jbgp.main_effects(wearing_model, step=7, num_values=3, num_samples=4)
    others = np.array([1, 3, 5, 7]) / 8
    inputs = [(value, other) for value in (0, 0.5, 1) for other in others]
    expected = jbgp.predict(wearing_model, inputs).mean[:, 7].reshape(3, 4).mean(axis=1)
    assert np.ptp(expected) > 0.1
    assert_allclose(effects["probability"][:3], expected, atol=0.01)


def test_paths_get_nearly_the_variance_that_the_features_leave_out(wearing_model):
    fitted = read_model(wearing_model)
    series = jbgp.emulate(wearing_model, X_NEW, 0, 300).y.swapaxes(0, 1)
    responses = type(fitted.training.responses)(series, np.ones_like(series))
    past = fitted.training.memory.pasts_along(responses)[:, 15].swapaxes(0, 1)

    def deviations(effect, inputs, past):
        omitted = effect.omitted(inputs, 20)
        step = jnp.array(15.0)
        return omitted.along_paths(step, past, past[::10]), omitted.along_paths(step, past, past)

    found, exact = run(deviations, fitted.approximation.field.effects[0], fitted.training.scaling(X_NEW), past)
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.5 * exact.std(axis=0).mean()
    assert np.mean(found**2) == pytest.approx(np.mean(exact**2), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [False, True])
def test_paths_in_batches_are_distinct_and_have_the_predicted_mean(model, posterior, monkeypatch, sampled):
    monkeypatch.setattr("jbgp._prediction.emulate._NUMBERS_AT_ONCE", 200_000)
    source = posterior if sampled else None
    paths = jbgp.emulate(model, X_NEW, 0, 1999, posterior=source)
    assert len(np.unique(paths.p[:, 0, 0])) == 1999 and not paths.p.flags.writeable
    assert_allclose(paths.p.mean(axis=0), jbgp.predict(model, X_NEW, posterior=source).mean, atol=0.02)


@pytest.fixture
def watch(monkeypatch):
    """Gives a function that makes standard error a terminal, on which bars show at once."""

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def start():
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0)
    return start


def test_long_calls_show_one_bar_in_a_terminal(model, data, watch):
    calls = {
        "Predicting": lambda: jbgp.sobol_indices(model, 0, num_samples=8),
        "Checking": lambda: jbgp.predictive_check(model, 0, 20),
        "Refitting": lambda: jbgp.refit(model, data[0][:1] / 2 + 0.25, data[1][:1], append=True),
        "Cross-validating": lambda: jbgp.cross_validate(model, 0, folds=2),
    }
    for name, call in calls.items():
        terminal = watch()
        call()
        assert [shown for shown in calls if shown in terminal.getvalue()] == [name]


@pytest.mark.parametrize(("call", "clock"), [("condition", "Conditioning: 00:"), ("refit", "Refitting: 00:")])
def test_one_long_program_shows_a_clock_that_runs(model, data, watch, monkeypatch, call, clock):
    terminal = watch()

    def run_until_the_clock_shows(*arguments, **settings):
        """A program that is already compiled would end before the first tick."""
        deadline = time.monotonic() + 30
        while clock not in terminal.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
        return run(*arguments, **settings)

    monkeypatch.setattr(f"jbgp._fitting.{call}.run", run_until_the_clock_shows)
    threads = threading.active_count()
    getattr(jbgp, call)(model, Y=1 - data[1])
    assert clock in terminal.getvalue()
    assert threading.active_count() == threads


def test_pieces_overlap_after_the_first_and_come_back_in_order():
    both_under_way = threading.Barrier(2, timeout=30)

    def piece(start):
        if start:
            both_under_way.wait()
        return {"rows": np.arange(start, start + 3)}

    assert_array_equal(in_pieces(piece, 13, 3, "Testing")["rows"], np.arange(13))


def test_a_failed_piece_cancels_those_that_wait():
    begun = []

    def piece(start):
        begun.append(start)
        if start == 1:
            raise KeyboardInterrupt
        threading.Event().wait(0.02)
        return np.zeros(1)

    with pytest.raises(KeyboardInterrupt):
        in_pieces(piece, 1000, 1, "Testing")
    assert len(begun) < 1000


@pytest.mark.slow
def test_a_summary_does_not_repeat_the_fits_check_for_overfitting(wearing_data, monkeypatch):
    model = jbgp.fit_emulator(*wearing_data)
    assert model.persistent_variance > 1  # A smaller one is never checked.
    monkeypatch.setattr("jbgp._held_out._loss_ratio", lambda _: pytest.fail("It was checked again."))
    model.summary()


def test_an_interrupt_ends_a_prediction_after_its_chunk_and_leaves_the_next_call_sound(model, watch, monkeypatch):
    sizes = []

    def interrupted(function, common, rows, **settings):
        sizes.append(len(jax.tree.leaves(rows)[0]))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chunks, "run", interrupted)
        jbgp.predict(model, np.full((1000, 2), 0.5))
    terminal = watch()
    jbgp.predict(model, X_NEW)
    assert len(sizes) == 1 and sizes[0] < 1000 and "Predicting" in terminal.getvalue()


@pytest.mark.slow
def test_padding_a_persistent_term_moves_no_path():
    """A traced call has the model without its padding."""
    X, Y = make_counts(n=20)
    model = jbgp.fit(X, Y, 1, response="poisson", persistent=True, fixed={"variance": 0})
    assert read_model(model).approximation.field.padding == 12

    def curve_and_paths(inputs):
        return jbgp.predict_curve(model, inputs).variance, jbgp.emulate(model, inputs, 0, 10).p

    with jax.enable_x64(True):
        traced = jax.jit(curve_and_paths)(X_NEW)
    for found, expected in zip(curve_and_paths(X_NEW), traced, strict=True):
        assert_allclose(found, expected, rtol=1e-6)
