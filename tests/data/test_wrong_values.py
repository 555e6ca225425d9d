"""An error about a value shows that value and its cell, and a size that cannot fit is refused at once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import TESTS, X_NEW, make_counts

import jbgp

X, COUNTS = make_counts()
BINARY = 1.0 * (COUNTS > 3)
NO_Z = {"variance": 0}


def with_cell(array, value):
    changed = np.array(array, object if isinstance(value, str) else float)
    changed[3, 1] = value
    return changed


def poisson(Y, **options):
    return jbgp.fit(X, Y, response="poisson", fixed=NO_Z, **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_round_off_is_no_fraction(dtype):
    shares = (COUNTS / 49).astype(dtype)
    assert np.any(shares * 49 != COUNTS)
    assert_array_equal(poisson(shares * 49).coef, poisson(COUNTS).coef)
    nearly = (BINARY + 0.1).astype(dtype) - 0.3 + 0.2
    assert_array_equal(jbgp.fit(X, nearly, fixed=NO_Z).coef, jbgp.fit(X, BINARY, fixed=NO_Z).coef)


@pytest.mark.parametrize(
    ("call", "value"),
    [
        *((lambda v: jbgp.fit_emulator(X, with_cell(COUNTS, v)), v) for v in (1e18, np.inf, -1, "seven")),
        (lambda v: poisson(with_cell(COUNTS, v)), 7.0001),
        *((lambda v: jbgp.fit(X, with_cell(BINARY, v)), v) for v in (2, 0.99999, "yes")),
        (lambda v: jbgp.fit(X, with_cell(COUNTS, v), trials=99), 100),
        (lambda v: poisson(COUNTS, exposure=with_cell(1 + 0 * COUNTS, v)), -2),
        (lambda v: poisson(COUNTS, covariates={"heat": with_cell(COUNTS, v)}), "warm"),
        (lambda v: jbgp.fit(with_cell(X, v), BINARY), "high"),
        (lambda v: jbgp.scores(BINARY, with_cell(BINARY, v)), 1.0000001),
        (lambda v: jbgp.rmspe(COUNTS, with_cell(COUNTS, v)), np.inf),
        (lambda v: jbgp.logit_normal(COUNTS, with_cell(COUNTS, v)), -3),
    ],
)
def test_a_wrong_value_is_shown_with_its_cell(call, value):
    with pytest.raises(ValueError, match="in row 3, at column 1") as caught:
        call(value)
    assert repr(value) in str(caught.value)


def test_a_wild_count_is_named():
    with pytest.warns(jbgp.JbgpWarning, match="Y has 99999 in row 3, at column 1, while all but 1 of its counts"):
        poisson(with_cell(COUNTS, 99999))


def test_repeated_rows_may_be_counts_in_parts():
    table = pd.DataFrame({"unit": "a", "time": [1, 2, 2], "x": 1.0, "y": [3, 4, 5]})
    with pytest.raises(ValueError, match=r"more than one row at time 2\. If they are counts.*add them up"):
        jbgp.from_long(table)


SIZES = {
    "predict steps": lambda model, size: jbgp.predict(model, X_NEW, np.ones((4, 3)), size),
    "predict_curve steps": lambda model, size: jbgp.predict_curve(model, X_NEW, size),
    "emulate steps": lambda model, size: jbgp.emulate(model, X_NEW, 0, steps=size),
    "emulate num_draws": lambda model, size: jbgp.emulate(model, X_NEW, 0, size),
    "memory_effect step": lambda model, size: jbgp.memory_effect(model, X_NEW, step=size),
    "main_effects step": lambda model, size: jbgp.main_effects(model, step=size),
    "main_effects num_values": lambda model, size: jbgp.main_effects(model, num_values=size),
    "main_effects num_samples": lambda model, size: jbgp.main_effects(model, num_samples=size),
    "sobol_indices num_samples": lambda model, size: jbgp.sobol_indices(model, 0, num_samples=size),
    "over_input step": lambda model, size: jbgp.plots.over_input(model, step=size),
    "predictive_check num_draws": lambda model, size: jbgp.predictive_check(model, 0, size),
    "next_inputs count": lambda model, size: jbgp.next_inputs(model, size),
    "calibrate starts": lambda model, size: jbgp.calibrate(model, None, np.ones(model.steps), [0, 1], starts=size),
    "calibrate num_draws": lambda model, size: jbgp.calibrate(
        model, None, np.ones(model.steps), [0, 1], method="bayes", key=0, num_draws=size
    ),
    "maximin runs": lambda _, size: jbgp.design.maximin_latin_hypercube(0, size, 2),
    "maximin bounds": lambda _, size: jbgp.design.maximin_latin_hypercube(0, 5, size),
    "orthogonal runs": lambda _, size: jbgp.design.orthogonal_latin_hypercube(0, size, 2),
    "gp_study n": lambda _, size: jbgp.simulators.gp_study(0, size),
    "cell_adhesion contacts": lambda _, size: jbgp.simulators.cell_adhesion(0, np.ones((1, 6)), contacts=size),
}


@pytest.mark.parametrize("kind", ["history", "counts"])
@pytest.mark.parametrize("name", SIZES)
def test_a_size_that_cannot_fit_is_refused_by_name(monkeypatch, kind, name):
    monkeypatch.setenv("JBGP_MEMORY_GIB", "1")
    model = jbgp.load(TESTS / "release" / "0.3.0" / f"{kind}.jbgp")
    for size in (10**9, 10**20):
        with pytest.raises(MemoryError, match=name.split()[1]):
            SIZES[name](model, size)


def test_an_endless_lag_order_is_refused_before_its_terms_are_listed():
    with pytest.raises(ValueError, match="ar_order=1000000000 needs more"):
        jbgp.fit(X, BINARY, 10**9)
