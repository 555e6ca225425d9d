"""What `fit_emulator` chooses and prints."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import X_NEW, make_data, make_wearing_data

import jbgp
from jbgp._data.responses import read_responses
from jbgp._fitting.preset import _choices
from jbgp._model import read_model
from jbgp._reporting.call import fit_call
from jbgp._response.binary import Binary

X, Y = make_wearing_data()
ENDED = np.maximum.accumulate(Y, axis=1)
LAG = {"initial": 0, "absorbing": None, "ar_order": 1, "interaction_order": 0}
HISTORY = LAG | {"memory": "history", "starts": 1}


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
        (Y, {"initial": "unknown"}, LAG | {"evolving": True}),
        (Y, {"memory": "lags"}, LAG | {"evolving": True}),
        (3 * Y, {"trials": 5}, {"evolving": True}),
        (Y[:, 0], {}, {}),
    ],
)
def test_the_choices_follow_the_data_and_never_conflict_with_the_keywords(series, keywords, expected):
    responses = read_responses(series, X.shape, trials=keywords.get("trials"))
    found = _choices(Binary(), responses, keywords, alone=True)
    assert not found.pop("drivers", None)
    assert found == {"kernel": jbgp.Matern(2.5), "method": "variational"} | expected


def test_the_printed_call_gives_the_same_model_and_nothing_absent_is_mentioned(wearing_model):
    summary = wearing_model.summary()
    assert "Z_t" not in str(summary) and not summary.notes and wearing_model.variance == 0
    assert set(summary.parameters["status"]) == {"estimated"}
    again = eval(printed_call(wearing_model), {"jbgp": jbgp, "X": X, "Y": Y, "box": (0, 1)})
    assert_allclose(jbgp.predict(again, X_NEW, Y[:4]).mean, jbgp.predict(wearing_model, X_NEW, Y[:4]).mean, atol=1e-9)


def test_the_printed_call_removes_z_t_only_where_the_search_did_without_it(wearing_model):
    fitted = read_model(wearing_model)
    assert "fixed" not in fit_call(fitted)
    restrained = dataclasses.replace(fitted, spec=fitted.spec.holding({"persistent_variance": 0.5}))
    assert "fixed={'persistent_variance': 0.5, 'variance': 0}" in fit_call(restrained)


@pytest.mark.slow
def test_shared_shocks_get_a_z_t_and_keywords_override_the_choices():
    data = make_data(n=40, steps=12, deviation=2.0)
    held = {"persistent_theta": {"x1": np.inf}}
    model = jbgp.fit_emulator(*data, kernel=jbgp.PowerExponential(), fixed=held)
    assert model.variance > 1 and "variance" in model.summary().parameters["parameter"]
    assert printed_call(model).endswith("starts=1, fixed={'persistent_theta': {'x1': float('inf')}})")
    assert "kernel" not in printed_call(model)


@pytest.mark.slow
def test_a_surface_that_took_over_from_z_t_is_kept_when_z_t_is_removed():
    """From its usual start the surface misses so fast a wave. Z_t finds it first, and then hands it on."""

    def chances(inputs):
        return expit(3 * np.sin(2 * np.pi * np.arange(1, 33) / (6 + inputs)))

    generator = np.random.default_rng(0)
    inputs = generator.random((32, 1))
    runs = generator.random((32, 32)) < chances(inputs)
    model = jbgp.fit_emulator(inputs, runs)
    new = np.linspace(0.05, 0.95, 19)[:, None]
    assert model.converged and model.variance == 0
    assert jbgp.rmspe(chances(new), jbgp.predict_curve(model, new).mean) < 0.15
    again = jbgp.drop_terms(model, "x0")  # As in a cross-validation, this searches from the start.
    assert again.variance == 0 and jbgp.rmspe(chances(new), jbgp.predict_curve(again, new).mean) < 0.15
    printed = eval(printed_call(model), {"jbgp": jbgp, "X": inputs, "Y": runs})
    assert jbgp.rmspe(jbgp.predict_curve(model, new).mean, jbgp.predict_curve(printed, new).mean) < 0.01
