"""What was released keeps working: its interface, its results and its saved files."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release import interface, program

import jbgp

RECORD = Path(__file__).parent / "release" / "0.1.0"
INTERFACE, RESULTS = (json.loads((RECORD / f"{name}.json").read_text()) for name in ("interface", "results"))


def assert_as_released(part, found, tolerance):
    expected = {name.split("/")[1]: value for name, value in RESULTS.items() if name.startswith(f"{part}/")}
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        limits = {"atol": 0.025} if name.startswith("~") else {"rtol": tolerance, "atol": tolerance / 10}
        assert np.shape(found[name]) == np.shape(value), name
        assert_allclose(np.asarray(found[name], float), value, **limits, err_msg=name)


@pytest.mark.quick
def test_the_released_interface_stands():
    assert interface.breaks(INTERFACE, interface.describe()) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: [p[1], p[0], *p[2:]], "positional"),
        (lambda p: p[:-1], "lost or changed mesh"),
        (lambda p: [*p[:-1], ["mesh", "KEYWORD_ONLY", "1"]], "lost or changed mesh"),
        (lambda p: [*p, ["new", "KEYWORD_ONLY", None]], "now requires new"),
    ],
)
def test_a_broken_interface_would_be_seen(change, message):
    assert message in " ".join(interface.breaks(INTERFACE, INTERFACE | {"jbgp.fit": change(INTERFACE["jbgp.fit"])}))


def test_the_program_calls_every_released_function():
    called = set(re.findall(r"(\w+)\(", inspect.getsource(program)))
    functions = [name for name, parameters in INTERFACE.items() if parameters and not re.search(r"\.[A-Z]\w+\.", name)]
    assert {name.split(".")[-1] for name in functions} - called == {"Table"}


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_released_program_gives_the_same_results(part):
    # A search ends within 0.0003 standard errors of its optimum, so a fit is not defined more closely than this.
    assert_as_released(part.__name__, part(), 1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("name", program.SAVED)
def test_released_files_open_whole(name):
    assert_as_released(name, program.everything_about(jbgp.load(RECORD / f"{name}.jbgp")), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", program.SAVED)
def test_the_released_files_models_are_fitted_again(name):
    assert_as_released(name, program.everything_about(program.fit_to_save(name)), 1e-3)
