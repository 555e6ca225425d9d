"""Small, awkward data sets in wild units. A flexible Bayes model of each ends soundly, and so does every use of it."""

import re
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jbgp

KINDS = (
    "smooth",
    "noise",
    "steep",
    "separated",
    "separated by a curve",
    "rare",
    "never switching",
    "absorbing",
    "gappy",
    "late",
)
SHAPE = 25, 1, 8
OPTIONS = {
    "method": "bayes",
    "ar_order": 1,
    "interaction_order": 1,
    "kernel": jbgp.Matern(2.5),
    "fixed": {"theta": {"x0": np.inf}},
    "persistent": True,
    "series_effect": True,
}
NAMES_AN_ARGUMENT = re.compile(r"\b(X|Y|X_field|Y_field|model|covariates|term|history)\b|\w=")


def make_problem(kind):
    generator = np.random.default_rng([2, KINDS.index(kind)])
    unit = generator.random((SHAPE[0], 2))
    x = unit[:, 0, None, None]
    steps = np.arange(SHAPE[2])
    smooth = 2 * np.sin(5 * x + 0.5 * steps) + generator.normal(size=(*SHAPE[:2], 1))
    special = {
        "noise": 0.0,
        "steep": 8 * smooth,
        "separated": 1e6 * (x - 0.5),
        "separated by a curve": 1e6 * np.sin(9 * x),
        "rare": smooth - 4,
        "late": 30.0 * (steps - len(steps) / 2) + smooth,
    }
    Y = generator.binomial(1, expit(special.get(kind, smooth)), SHAPE).astype(float)
    if kind == "never switching":
        Y[:] = Y[..., :1]
    if kind == "absorbing":
        Y = np.maximum.accumulate(Y, axis=2)
    if kind == "gappy":
        Y[generator.random(SHAPE) < 0.3] = np.nan
    units = 10 ** generator.uniform(-6, 6, 2)
    return pd.DataFrame((unit + generator.normal(0, 30, 2)) * units).add_prefix("x"), Y


def uses(model, X, Y, path):
    """Give numbers that must be finite."""
    yield from (model.coef, model.stderr, model.log_likelihood, model.summary().coefficients["p"])
    jbgp.save(model, path)
    model = jbgp.load(path)
    for prediction in (jbgp.predict(model, X), jbgp.predict_curve(model, X)):
        yield from (prediction.mean, prediction.variance, prediction.interval())
    yield jbgp.sample_posterior(model, 0, num_chains=1, num_draws=10, num_warmup=15).p
    yield jbgp.emulate(model, X, 0, num_draws=8).p
    result = jbgp.calibrate(model, X.iloc[:, 1:], Y, [0], starts=2)
    yield from (result.estimate, result.stderr, result.emulator_share, result.interval())
    yield jbgp.next_inputs(model, 2, calibration=result)


def is_refusal(error):
    """Say whether jbgp raised it on purpose, and named an argument."""
    source = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(source.filename).is_relative_to(Path(jbgp.__file__).parent) and source.line.startswith("raise")
    return is_ours and type(error) is ValueError and bool(NAMES_AN_ARGUMENT.search(str(error)))


def outcome(kind, path):
    """Check one problem, and say how it ended."""
    X, Y = make_problem(kind)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jbgp.fit(X, Y, **OPTIONS)
            of_fit = [warning.category for warning in caught]
            assert all(np.isfinite(values).all() for values in uses(model, X, Y, path)), kind
        except ValueError as error:
            assert is_refusal(error), kind
            return "refused"
    assert not [warning for warning in caught if issubclass(warning.category, RuntimeWarning)], kind
    assert model.converged or jbgp.ConvergenceWarning in of_fit, kind
    return "warned" if any(issubclass(category, jbgp.JbgpWarning) for category in of_fit) else "finite"


@pytest.mark.slow
def test_hard_problems_end_soundly(tmp_path):
    assert {"finite", "warned"} <= {outcome(kind, tmp_path / "model") for kind in KINDS}
