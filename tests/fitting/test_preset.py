"""What `fit_emulator` chooses and prints, and the guard against fits that learn their runs by heart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import X_NEW, make_data, make_series, make_wearing_data

import jbgp
from jbgp._fitting import fit
from jbgp._fitting.model import read_model
from jbgp._fitting.preset import _choices
from jbgp._reporting.overfitting import held_out_loss_ratio

X, Y = make_wearing_data()
ENDED = np.maximum.accumulate(Y, axis=1)
HISTORY = {"ar_order": 1, "memory": "history", "starts": 1}


def printed_call(model):
    return str(model.summary()).splitlines()[0].removeprefix("Call:").strip()


@pytest.mark.parametrize(
    ("series", "keywords", "expected"),
    [
        (Y, {}, HISTORY | {"initial": 0}),
        (1 - Y, {}, HISTORY | {"initial": 1}),
        (np.where(np.arange(20) == 0, np.nan, 1 - Y), {}, HISTORY | {"initial": 1}),
        (1 - ENDED, {}, HISTORY | {"initial": 1, "absorbing": 0}),
        (np.where(ENDED.cumsum(axis=1) > 1, np.nan, ENDED), {}, HISTORY | {"initial": 0, "absorbing": 1}),
        (ENDED, {"absorbing": None}, HISTORY | {"initial": 0}),
        (Y, {"initial": "unknown"}, {"initial": 0, "ar_order": 1, "evolving": True}),
        (Y, {"memory": "lags"}, {"initial": 0, "ar_order": 1, "evolving": True}),
        (3 * Y, {"trials": 5}, {"evolving": True}),
        (Y[:, 0], {}, {}),
    ],
)
def test_the_choices_follow_the_data_and_never_conflict_with_the_keywords(series, keywords, expected):
    assert _choices(X, series, keywords) == {"kernel": jbgp.Matern(2.5), "method": "variational"} | expected


def test_the_printed_call_gives_the_same_model_and_nothing_absent_is_mentioned(wearing_model):
    summary = wearing_model.summary()
    assert "Z_t" not in str(summary) and not summary.notes and wearing_model.variance == 0
    assert set(summary.parameters["status"]) == {"estimated"}
    again = eval(printed_call(wearing_model), {"jbgp": jbgp, "X": X, "Y": Y, "box": (0, 1)})
    assert_allclose(jbgp.predict(again, X_NEW, Y[:4]).mean, jbgp.predict(wearing_model, X_NEW, Y[:4]).mean, atol=1e-9)


@pytest.mark.slow
def test_shared_shocks_get_a_z_t_and_keywords_override_the_choices():
    data = make_data(n=40, steps=12, deviation=2.0)
    held = {"persistent_theta": {"x1": np.inf}}
    model = jbgp.fit_emulator(*data, kernel=jbgp.PowerExponential(), fixed=held)
    assert model.variance > 1 and "variance" in model.summary().parameters["parameter"]
    assert printed_call(model).endswith("starts=1, fixed={'persistent_theta': {'x1': float('inf')}})")
    assert "kernel" not in printed_call(model)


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
        held_out = jbgp.cross_validate(model, 0).scores["logarithmic"].mean()
    plain = jbgp.fit(*sticky_runs(), ar_order=1, fixed={"variance": 0})
    assert_allclose(held_out_loss_ratio(read_model(model)), held_out * 800 / plain.log_likelihood, rtol=0.15)
    assert "overfits" in " ".join(model.summary().notes)


@pytest.mark.slow
def test_an_evolving_fit_that_overfits_is_made_variationally(monkeypatch):
    """Real collapses need a rank in the thousands, so the benchmarks have those."""
    monkeypatch.setattr(fit, "overfits", lambda fitted: True)
    options = {"ar_order": 1, "evolving": True, "fixed": {"variance": 0}}
    found, expected = (jbgp.fit(*sticky_runs(), **options, method=method) for method in ("pql", "variational"))
    assert str(found.summary()).count("variational") == 1
    assert_allclose(found.coef, expected.coef)
