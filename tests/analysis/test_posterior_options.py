"""On each kind of model, the posterior that the engine gives agrees with the optimum of the averaged likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support import slow_but_first

import jbgp

NO_Z = {"fixed": {"variance": 0}}


def simulate(seed, X, kind, replicates=2):
    generator = np.random.default_rng(seed)
    eta = (X[:, 0] + 3 * X[:, 1] - 2)[:, None, None] + np.zeros((replicates, 8))
    if kind == "intercepts":
        eta = eta + generator.normal(0, 0.7, (len(X), replicates, 1))
    if kind == "shocks":
        eta = eta + np.sin(4 * X[:, 0, None, None] + np.arange(8))
    if kind == "exposed":
        return 1.0 * generator.poisson(EXPOSURE * np.exp(eta) * generator.gamma(8, 1 / 8, eta.shape))
    Y = generator.random(eta.shape) < expit(eta - 1.5 * (kind == "events"))
    return 1.0 * (np.maximum.accumulate(Y, axis=-1) if kind == "events" else Y)


EXPOSURE = np.linspace(2, 6, 8)[None]
CASES = slow_but_first(
    ("events", NO_Z | {"absorbing": 1}),
    ("shocks", {"ar_order": 1, "initial": "unknown", "persistent": True, "method": "bayes"}),
    ("intercepts", NO_Z | {"series_effect": True}),
    ("exposed", NO_Z | {"response": "negative_binomial", "exposure": EXPOSURE}),
    ("pooled", NO_Z | {"trials": 2}),
)


@pytest.mark.parametrize(("kind", "options"), CASES)
def test_exact_series_and_all_but_exact_reports_give_the_optimum_and_its_error(kind, options):
    X = np.random.default_rng(0).random((150, 2))
    field = np.c_[np.linspace(0.1, 0.9, 12 if kind == "events" else 5), np.full(12 if kind == "events" else 5, 0.5)]
    runs, series = (simulate(seed, own, kind) for seed, own in enumerate((X, field)))
    if kind == "pooled":
        runs, series = runs.sum(axis=1), series.sum(axis=1)
    model = jbgp.fit(X, runs, box=(0, 1), **options)
    given = {name: options[name] for name in ("trials", "exposure") if name in options}
    optimum = jbgp.calibrate(model, field[:, 0], series, [1], starts=2, **given)
    ways = [{"method": "bayes", "starts": 2}]
    if kind in ("events", "intercepts"):
        ways.append({"observation": jbgp.Observation("normal", sd=0.2)})
    for way in ways:
        found = jbgp.calibrate(model, field[:, 0], series, [1], key=0, **given, **way)
        assert_allclose(found.estimate, optimum.estimate, atol=0.4 * optimum.stderr[0])
        assert_allclose(found.stderr, optimum.stderr, rtol=0.3)
        assert_allclose(found.paths.mean(axis=0), series.reshape(-1, 8), atol=0.1)
