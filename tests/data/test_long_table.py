import contextlib
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jbgp

pytestmark = pytest.mark.quick
EXPECTED = np.array([[1, 0, np.nan, 1], [0, np.nan, np.nan, 1]])


def table(times=(1, 2, 3, 4), **changes):
    """Rows out of order, one absent cell, and a step that no unit has."""
    columns = {
        "unit": list("baaba"),
        "time": [times[i] for i in (3, 1, 0, 0, 3)],
        "dose": [2.0, 1, 1, 2, 1],
        "y": [1, 0, 1, 0, 1],
    }
    return columns | changes


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "times",
    [
        (1, 2, 3, 4),
        (0.1, 0.2, 0.3, 0.4),
        (1990, 1995, 2000, 2005),
        ("8", "9", "10", "11"),
        ("2024-02-27", "2024-02-28", "2024-02-29", "2024-03-01"),
        pd.date_range("2024-01-01", periods=4, freq="MS").to_pydatetime(),
        pd.date_range("2024-01-31", periods=4, freq="ME").date,
        pd.date_range("2024-03-29", periods=4, tz="Europe/Zurich").to_pydatetime(),
        pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Zurich").to_pydatetime(),
    ],
)
def test_times_become_even_steps(frame, times):
    is_guessed = times[0] != 1
    with pytest.warns(jbgp.JbgpWarning, match="no row for 1 of its steps") if is_guessed else contextlib.nullcontext():
        X, Y = jbgp.from_long(frame(table(times)))
    assert isinstance(X, frame) and list(X.columns) == ["dose"] and list(X["dose"]) == [1, 2]
    assert_array_equal(Y, EXPECTED)


def test_replicates_are_numbered_within_each_unit():
    first = pd.DataFrame(table(visit=["b1", "a1", "a1", "b1", "a1"]))
    second = first[first.unit == "a"].assign(visit="a2", y=pd.array([None, 0, 0], "Int64"))
    _, Y = jbgp.from_long(pd.concat([second, first]), replicate="visit")
    assert_array_equal(Y[:, 0], EXPECTED)
    assert_array_equal(Y[:, 1], [[0, np.nan, np.nan, 0], [np.nan] * 4])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (table(time=[4, 1, 1, 1, 4]), {}, "unit 'a' has more than one row at time 1"),
        (table(dose=[2.0, 1, 1, 3, 1]), {}, "'dose' varies within unit 'b'"),
        (table(dose=[2.0, None, 1, 2, 1]), {}, "'dose' is missing or infinite for unit 'a'"),
        (table(dose=list("xyyxy")), {}, "'dose' holds values that are not numbers"),
        (table(y=["yes", "no", "no", "no", "no"]), {}, "'no', 'yes'. Recode"),
        (table((0, 2, 3, 5)), {}, "not evenly spaced"),
        (table(("01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024")), {}, "YYYY-MM-DD"),
        (table(time=[4, None, 1, 1, 4]), {}, "'time' is empty in row 1"),
        (table(), {"response": "seen"}, "response='seen' is not a column"),
    ],
)
def test_faults_are_named(frame, columns, options, message):
    with pytest.raises(ValueError, match=message):
        jbgp.from_long(frame(columns), **options)


CLEAN = pd.DataFrame({"unit": np.repeat(["well a", "well b"], 3), "time": [1, 2, 3] * 2, "x": np.repeat([0.3, 2], 3)})
CLEAN["y"] = [0, 1, 1, 1, np.nan, 0]
TYPED = {
    "spaces in a label": CLEAN.assign(unit=["well a ", " well a", "well\u00a0a", *["well b"] * 3]),
    "an empty row": CLEAN.reindex([0, 1, 9, 2, 3, 4, 5, 8]),
    "an empty column": CLEAN.assign(**{"Unnamed: 4": np.nan, "notes": " "}),
    "header case and spaces": CLEAN.rename(columns=lambda name: f" {name.upper()}"),
    "a saved index": pd.read_csv(io.StringIO(CLEAN.to_csv())),
    "a reset index": CLEAN.reset_index(),
    "rounding in an input": CLEAN.assign(x=[0.3, 0.1 + 0.2, 0.3, 2, 2, 2]),
    "numbers as text": CLEAN.assign(x=[" 0.3"] * 3 + ["2"] * 3, y=["0", "1 ", "TRUE", "1.0", " ", "false"]),
    "mixed labels": CLEAN.assign(unit=[1, "1", 1, "b", "b", "b"]),
}


@pytest.mark.parametrize("name", TYPED)
def test_typed_tables_give_the_clean_result(name):
    text = TYPED[name].to_csv(index=False)
    for frame in (TYPED[name], pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        X, Y = jbgp.from_long(frame)
        assert_array_equal(X.to_numpy(), [[0.3], [2]])
        assert_array_equal(Y, CLEAN.y.to_numpy().reshape(2, 3))


def test_keys_may_be_in_the_index():
    assert_array_equal(jbgp.from_long(CLEAN.set_index(["unit", "time"]))[1], jbgp.from_long(CLEAN)[1])


def test_a_saved_index_is_no_input_even_with_one_step():
    first = CLEAN[CLEAN.time == 1]
    assert list(jbgp.from_long(pd.read_csv(io.StringIO(first.to_csv())))[0]) == ["x"]
    assert list(jbgp.from_long(first.assign(index=[7, 3], X=[1, 2]))[0]) == ["x", "index", "X"]


def test_labels_that_differ_in_case_are_one_unit_unless_their_rows_conflict():
    with pytest.warns(jbgp.JbgpWarning, match="'Well A', 'well a'.*taken as one"):
        assert jbgp.from_long(CLEAN.assign(unit=["Well A", *CLEAN.unit[1:]]))[1].shape == (2, 3)
    assert jbgp.from_long(CLEAN.assign(unit=list("aaaAAA")))[1].shape == (2, 3)
    with pytest.warns(jbgp.JbgpWarning, match="kept apart"):
        assert jbgp.from_long(CLEAN.assign(unit=["a"] * 3 + ["a "] * 3))[1].shape == (2, 3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_labels_come_back_on_request(frame):
    X, Y, labels = jbgp.from_long(frame(table(unit=["s2", "s10", "s10", "s2", "s10"])), return_labels=True)
    assert labels == {"unit": ["s10", "s2"], "time": [1, 2, None, 4]} and list(X["dose"]) == [1, 2]
    assert_array_equal(Y, EXPECTED)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("responses", [("1", "0", "ND"), ("1", "1", "lost"), ("yes", "no", "ND")])
def test_the_advice_for_a_missing_code_is_to_make_it_missing(read, responses):
    text = "unit,time,x,y\n" + "".join(f"a,{step},1,{y}\n" for step, y in enumerate(responses))
    with pytest.raises(ValueError, match=f"If '{responses[-1]}' means not observed, make it missing") as caught:
        jbgp.from_long(read(io.StringIO(text)))
    assert "==" not in str(caught.value)
