"""Every pair of option values, through fit, sample, predict, save and load."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import X_NEW, make_data, slow_but_first

import jbgp

KERNELS = [jbgp.PowerExponential(2.0), jbgp.PowerExponential(1.5), jbgp.Matern(2.5)]
# kernel, orthogonal, persistent, Laplace, low rank, replicates, missing
CASES = ["0000000", "0111111", "1001101", "1110010", "2010101", "2101010", "0100100", "0011011"]


def test_the_cases_cover_every_pair():
    for first, second in itertools.combinations(range(7), 2):
        assert len({(case[first], case[second]) for case in CASES}) == (6 if first == 0 else 4), (first, second)


@pytest.mark.filterwarnings("ignore::jbgp.RankWarning")
@pytest.mark.parametrize("case", slow_but_first(*CASES))
def test_options_combine(tmp_path, case):
    kernel, orthogonal, persistent, laplace, low_rank, replicates, missing = map(int, case)
    X, Y = make_data(1, n=30, steps=8, replicates=3 * replicates, persistent=1.5, missing=0.1 * missing)
    options = {"orthogonal": orthogonal, "persistent": persistent, "rank": 24 if low_rank else None}
    model = jbgp.fit(X, Y, ar_order=1, kernel=KERNELS[kernel], method="laplace" if laplace else "pql", **options)
    posterior = jbgp.sample_posterior(model, 0, sample_coef=True)
    assert model.converged and posterior.mixed and posterior.p.shape == (4, 500, 30, 8)
    jbgp.save(model, tmp_path / "model")
    jbgp.save(posterior, tmp_path / "posterior")
    loaded = jbgp.load(tmp_path / "model")
    gaussian, sampled = (
        jbgp.predict(model, X_NEW),
        jbgp.predict(loaded, X_NEW, posterior=jbgp.load(tmp_path / "posterior")),
    )
    assert_array_equal(jbgp.predict(loaded, X_NEW).mean, gaussian.mean)
    # The exact posterior is skewed, so its Gaussian approximation is close but not equal.
    assert np.abs(sampled.mean - gaussian.mean).mean() < 0.025
    assert_allclose(sampled.variance.mean(), gaussian.variance.mean(), rtol=0.15)
