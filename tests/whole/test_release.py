"""What was released keeps working: its interface, its results and its saved files."""

import inspect
import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release import interface
from release.record import PROGRAMS
from support import TESTS

import jbgp

RECORDS = TESTS / "release"
PARTS = [(version, part) for version, program in PROGRAMS.items() for part in program.PARTS]
SAVED = [(version, name) for version, program in PROGRAMS.items() for name in program.SAVED]
# A search ends within 0.0003 standard errors of its optimum, so a fit is not defined more closely than this.
FIT_TOLERANCE = 1e-3
# Probabilities marked as rough may move by this much, which is a small part of their own standard errors.
ROUGH_TOLERANCE = 0.01
MONTE_CARLO_TOLERANCE = 0.025


def read_record(version, name):
    return json.loads((RECORDS / version / f"{name}.json").read_text())


def assert_as_released(version, part, found, tolerance, rough_tolerance=ROUGH_TOLERANCE):
    results = read_record(version, "results")
    expected = {name.split("/")[1]: value for name, value in results.items() if name.startswith(f"{part}/")}
    marked = {"~": {"atol": MONTE_CARLO_TOLERANCE}, "≈": {"atol": rough_tolerance}}
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        limits = marked.get(name[0], {"rtol": tolerance, "atol": tolerance / 10})
        assert np.shape(found[name]) == np.shape(value), name
        assert_allclose(np.asarray(found[name], float), value, **limits, err_msg=name)


@pytest.mark.quick
def test_the_released_interfaces_stand():
    current = interface.describe()
    for version in PROGRAMS:
        assert interface.breaks(read_record(version, "interface"), current) == [], version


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
    released = read_record("0.1.0", "interface")
    assert message in " ".join(interface.breaks(released, released | {"jbgp.fit": change(released["jbgp.fit"])}))


def test_the_programs_call_every_released_function():
    source = ""
    for version, program in PROGRAMS.items():
        source += inspect.getsource(program)
        called = set(re.findall(r"(\w+)\(", source))
        released = read_record(version, "interface")
        functions = [name for name, arguments in released.items() if arguments and not re.search(r"\.[A-Z]\w+\.", name)]
        assert {name.split(".")[-1] for name in functions} - called == {"Table"}, version


def first_release_or_slow(version, part):
    """The later programs take minutes, so only `--slow` runs them."""
    marks = [] if version == "0.1.0" else [pytest.mark.slow]
    return pytest.param(version, part, id=f"{version}-{part.__name__}", marks=marks)


@pytest.mark.parametrize(("version", "part"), [first_release_or_slow(*case) for case in PARTS])
def test_the_released_programs_give_the_same_results(version, part):
    assert_as_released(version, part.__name__, part(), FIT_TOLERANCE)


@pytest.mark.quick
@pytest.mark.parametrize(("version", "name"), SAVED)
def test_released_files_open_whole(version, name):
    model = jbgp.load(RECORDS / version / f"{name}.jbgp")
    assert_as_released(version, name, PROGRAMS[version].everything_about(model), 1e-7, rough_tolerance=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), SAVED)
def test_the_released_files_models_are_fitted_again(version, name):
    program = PROGRAMS[version]
    assert_as_released(version, name, program.everything_about(program.fit_to_save(name)), FIT_TOLERANCE)
