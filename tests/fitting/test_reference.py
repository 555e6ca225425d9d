"""Fits by two independent programs: a dense solve of the paper's equations, and the authors' R package."""

import json

import pytest
from numpy.testing import assert_allclose
from support import TESTS

import jbgp


@pytest.mark.quick
@pytest.mark.parametrize("name", ["ar1", "ar2_interaction", "matern_2_5", "power_1_5", "single_step"])
def test_reference_fit(name):
    case = json.loads((TESTS / "reference" / f"{name}.json").read_text())
    given = case["kernel"]
    kernel = jbgp.Matern(given["nu"]) if given["family"] == "matern" else jbgp.PowerExponential(given["power"])
    model = jbgp.fit(case["X"], case["Y"], case["ar_order"], case["interaction_order"], kernel=kernel)
    assert model.converged
    for source, coef, stderr, share in (
        ("converged", 0.002, "stderr", 0.02),
        ("binaryGP", 0.02, "conditional_stderr", 0.15),
    ):
        expected = case[source]
        assert_allclose(model.coef, expected["coef"], atol=coef, rtol=0)
        assert_allclose(getattr(model, stderr), expected[stderr], rtol=0.02)
        assert_allclose([model.variance, *model.theta], [expected["variance"], *expected["theta"]], rtol=share)
