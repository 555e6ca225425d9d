"""Counts that are not clean runs of the simulator, with and without an observation that says so."""

import numpy as np
import pytest

import jbgp

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


def ill(generator, contact, recovery, start=5):
    healthy, now, days = np.full(len(contact), 2000 - start), start, []
    for _ in range(20):
        new = generator.binomial(healthy, 1 - np.exp(-np.multiply(contact, now) / 2000))
        healthy, now = healthy - new, now + new - generator.binomial(now, recovery, len(contact))
        days.append(now)
    return np.transpose(days).astype(float)


@pytest.fixture(scope="module")
def outbreak():
    generator = np.random.default_rng(0)
    X = {"contact": generator.uniform(0.6, 1.2, 100), "recovery": generator.uniform(0.1, 0.3, 100)}
    return jbgp.fit_emulator(X, ill(generator, **X))


CLEAN = ill(np.random.default_rng(1), [0.9], [0.2])


def calibrate(model, series, **options):
    return jbgp.calibrate(model, None, series, ["contact", "recovery"], **options)


def assert_covers(result):
    lower, upper = result.interval(0.99)
    assert np.all((lower < [0.9, 0.2]) & (upper > [0.9, 0.2])) and result.identified.all() and result.misfit > 0.01


def test_a_clean_series_keeps_its_optimum(outbreak):
    result = calibrate(outbreak, CLEAN)
    assert result.method == "likelihood" and result.paths is None and not result.notes
    assert_covers(result)


def test_noise_that_was_not_declared_is_estimated_without_a_key(outbreak):
    result = calibrate(outbreak, np.random.default_rng(2).negative_binomial(25, 25 / (25 + CLEAN)))
    assert_covers(result)
    assert "noisier than the runs" in result.notes[0]
    lower, upper = np.quantile(result.observation_draws["size"], [0.005, 0.995])
    assert lower < 25 < upper < 200


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        (np.random.default_rng(3).poisson(300, CLEAN.shape), r"at steps? 1\b"),
        (ill(np.random.default_rng(4), [0.9], [0.2], start=150), "another start"),
        (CLEAN.cumsum(axis=1), "cumulative"),
    ],
)
def test_a_series_that_no_run_could_give_identifies_nothing(outbreak, series, cause):
    with pytest.warns(jbgp.IdentifiabilityWarning, match=f"unlike anything.*{cause}") as caught:
        result = calibrate(outbreak, series)
    assert len(caught) == 1 and result.misfit < 0.005
    assert not result.identified.any() and not result.emulator_share.any()


def test_a_second_wave_is_aimed_at_the_posterior(outbreak):
    reports = np.where(np.arange(20) % 2, np.random.default_rng(5).poisson(0.3 * CLEAN), np.nan)
    result = calibrate(outbreak, reports, observation=jbgp.Observation("poisson", share=0.3), key=0)
    assert_covers(result)
    chosen = jbgp.next_inputs(outbreak, 20, calibration=result)
    lower, upper = result.interval(0.999)
    assert np.mean(np.all((lower <= chosen) & (chosen <= upper), axis=1)) >= 0.7
    assert len(np.unique(chosen, axis=0)) == 20
