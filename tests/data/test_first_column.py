"""A first column that holds the state before step 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jbgp
from jbgp._data.first_column import constant_start
from jbgp._data.responses import read_responses
from jbgp._memory.memory import Memory
from jbgp._response.binary import Binary

NO_GP = {"variance": 0}
X = np.linspace(0, 1, 40)


def events():
    happens = np.random.default_rng(1).random((40, 10, 10)) < expit(-2 + 1.5 * X)[:, None, None]
    return np.maximum.accumulate(happens, axis=2).astype(float)


def chains(start, seed=0, replicates=4):
    generator = np.random.default_rng(seed)
    Y = np.full((40, replicates, 13), float(start))
    for step in range(12):
        Y[..., step + 1] = generator.random(Y.shape[:2]) < expit(-1.5 + X[:, None] + 2.5 * Y[..., step])
    return Y


def with_zeros_first(Y):
    return np.pad(Y, [(0, 0), (0, 0), (1, 0)])


@pytest.mark.parametrize("initial", [0, "unknown"])
def test_the_remedy_gives_the_true_risk(initial):
    Y = with_zeros_first(events())
    with pytest.warns(jbgp.JbgpWarning, match=r"first column of Y is 0.*Y\[..., 1:\].*initial=0"):
        jbgp.fit(X, Y, absorbing=1, initial=initial, fixed=NO_GP)
    mended = jbgp.fit(X, Y[..., 1:], absorbing=1, initial=0, fixed=NO_GP)
    assert_allclose(jbgp.predict_curve(mended, [0.5]).mean[0], 1 - expit(1.25) ** np.arange(1, 11), atol=0.03)
    assert mended.summary().notes == ()


@pytest.mark.parametrize("start", [0, 1])
def test_it_is_not_blamed_on_a_series_effect(start):
    with pytest.warns(jbgp.JbgpWarning, match=f"initial={start}"):
        model = jbgp.fit(X, chains(start), ar_order=1, fixed=NO_GP)
    notes = " ".join(model.summary().notes)
    assert f"first column of Y is {start}" in notes
    assert "series_effect" not in notes


def test_new_series_with_a_start_that_the_runs_lacked_are_noticed():
    model = jbgp.fit(X, events(), absorbing=1, fixed=NO_GP)
    Y = with_zeros_first(events())
    for call in (
        lambda: jbgp.log_likelihood(model, X, Y),
        lambda: jbgp.predict(model, X, Y[:, 0]),
        lambda: jbgp.condition(model, X=X, Y=Y, append=True),
    ):
        with pytest.warns(jbgp.JbgpWarning, match="one step more than the model.*initial="):
            call()


@pytest.mark.parametrize(
    "rates", [[0.01] * 3, [0.03] * 3, [0.06] * 3, [0.1] * 3, [0, 0, 0.1], [0, 0.02, 0.2], [0.001, 0.03, 0.5]]
)
def test_a_real_first_step_that_is_constant_is_seldom_taken_for_a_start(rates):
    alarms = 0
    for seed in range(300):
        Y = np.random.default_rng(seed).random((40, 3)) < rates
        alarms += constant_start(read_responses(Y, (40, 1)), Memory(Binary(), 1)) is not None
    assert alarms <= 15
