"""Cells that are absent because of their value, in binary series and in counts."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import make_population

import jbgp
from jbgp._data.endings import with_final_values
from jbgp._data.gaps import gap_warnings
from jbgp._data.responses import read_responses
from jbgp._memory.absorbing import completed
from jbgp._memory.memory import Memory
from jbgp._model import read_model
from jbgp._response.poisson import Poisson

X = np.random.default_rng(0).random((60, 2))
COUNTS = make_population(np.random.default_rng(1), X)
REGRESSION = {"response": "poisson", "fixed": {"variance": 0}}


def responses_of(Y):
    return read_responses(Y, (len(Y), 1), response=Poisson())


def warnings_for(Y, absorbing=None):
    memory = Memory(Poisson(), 1, absorbing=absorbing)
    return " ".join(gap_warnings(completed(responses_of(Y), absorbing), memory, "Y"))


def stopped_after(Y, is_last):
    return np.where(is_last.cumsum(axis=1) - is_last > 0, np.nan, Y)


def drift(generator, size=8):
    """The number of carriers in a small population, which ends at none or all."""
    carriers = [np.full(len(X), size // 2)]
    for _ in range(14):
        carriers.append(generator.binomial(size, carriers[-1] / size))
    return np.transpose(carriers[1:]).astype(float)


@pytest.mark.parametrize("whole", [COUNTS, 1.0 * (COUNTS > 4)], ids=["counts", "binary"])
def test_runs_that_stop_at_extinction_give_the_model_of_whole_runs(whole):
    found = jbgp.fit_emulator(X, stopped_after(whole, COUNTS == 0))
    expected = jbgp.fit_emulator(X, whole)
    assert_array_equal(found.coef, expected.coef)
    assert read_model(found).spec == read_model(expected).spec
    grown = jbgp.condition(found, X=X[::-1], Y=stopped_after(whole, COUNTS == 0))
    assert_array_equal(read_model(grown).training.responses.totals[:, 0], whole)


def test_runs_that_stop_at_either_limit_keep_it():
    whole = drift(np.random.default_rng(2))
    filled = with_final_values(responses_of(stopped_after(whole, np.isin(whole, (0, 8)))))
    assert_array_equal(filled.totals[:, 0], whole)
    assert filled.trials.all()


def test_runs_that_all_end_on_a_1_may_have_died_out_unwritten():
    dwindling = np.maximum(4 + np.arange(len(X))[:, None] % 20 - np.arange(14), 0)
    responses = responses_of(np.where(dwindling == 0, np.nan, dwindling))
    assert with_final_values(responses) is responses


def test_one_run_that_ends_on_another_value_leaves_the_matter_open():
    stopped = stopped_after(COUNTS, COUNTS == 0)
    stopped[np.argmax(COUNTS[:, 5]), 6:] = np.nan
    responses = responses_of(stopped)
    assert with_final_values(responses) is responses
    with pytest.warns(jbgp.JbgpWarning, match="end when they reach 0.*fit with absorbing=0"):
        jbgp.fit(X, stopped, **REGRESSION)


@pytest.mark.parametrize(
    ("series", "absorbing", "message"),
    [
        (np.where(COUNTS == 0, np.nan, COUNTS), None, "end early do so on a 1 .*0 if it stops just before it dies out"),
        (stopped_after(COUNTS + 9, COUNTS < 3), None, "end early do so on a .* or less"),
        (stopped_after(COUNTS, COUNTS > 15), 0, "end early do so on a .* or more"),
        (np.where(np.roll(COUNTS, 1, axis=1) % 2 * (COUNTS > 9), np.nan, COUNTS), 0, "Gaps in Y follow a .* or more"),
    ],
)
def test_counts_that_are_missing_for_their_size_are_noticed(series, absorbing, message):
    assert re.search(message, warnings_for(series, absorbing))


@pytest.mark.parametrize("absorbing", [None, 0])
@pytest.mark.parametrize("kind", ["thinned", "censored", "late", "two schedules"])
def test_counts_that_are_missing_at_random_seldom_raise_an_alarm(kind, absorbing):
    alarms = 0
    for seed in range(200):
        generator = np.random.default_rng(seed)
        Y = make_population(generator, X)
        step = np.arange(Y.shape[1])
        missing = {
            "thinned": generator.random(Y.shape) < 0.3,
            "censored": step > generator.integers(2, 20, (len(Y), 1)),
            "late": step < generator.integers(0, 8, (len(Y), 1)),
            "two schedules": (step % 2 == 0) & (generator.random((len(Y), 1)) < 0.5),
        }[kind]
        if absorbing is None:
            Y = generator.poisson(Y + 0.5)
        responses = responses_of(np.where(missing, np.nan, Y))
        alarms += bool(warnings_for(np.where(missing, np.nan, Y), absorbing))
        assert with_final_values(responses) is responses
    assert alarms <= 4


@pytest.mark.parametrize("response", ["binary", "poisson"])
def test_a_table_without_its_zeros_is_named_and_can_be_read_rightly(response):
    Y = np.random.default_rng(3).poisson(0.3 + X[:, :1], (len(X), 14))
    Y = np.minimum(Y, 1) if response == "binary" else Y
    rows, steps = np.nonzero(Y)
    table = pd.DataFrame({"unit": rows, "time": steps, "a": X[rows, 0], "y": Y[rows, steps]})
    inputs, whole = jbgp.from_long(table, absent=0)
    assert_array_equal(whole, Y[Y.any(axis=1)])
    model = jbgp.fit(inputs, whole, response=response, fixed={"variance": 0})
    with pytest.warns(jbgp.JbgpWarning, match=r"Y_new has no 0.*from_long\(absent=0\)"):
        jbgp.log_likelihood(model, *jbgp.from_long(table))


def test_absent_fills_neither_empty_responses_nor_replicates_that_never_were():
    table = pd.DataFrame(
        {"unit": list("aaab"), "run": [1, 1, 2, 1], "time": [3, 6, 4, 3], "x": [1, 1, 1, 2], "y": [2, None, 1, 5]}
    )
    Y = jbgp.from_long(table, replicate="run", absent=0)[1]
    assert_array_equal(Y, [[[2, 0, 0, np.nan], [0, 1, 0, 0]], [[5, 0, 0, 0], [np.nan] * 4]])
    with pytest.raises(ValueError, match="absent='none' is not a response"):
        jbgp.from_long(table, absent="none")
