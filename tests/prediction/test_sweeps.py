"""Parameter sweeps: their shared seeds, and the tables that batch runners write."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import X_NEW, slow_but_first

import jbgp

X = np.linspace(0, 1, 40)
NEW = np.array([0.2, 0.5, 0.8])


def truth(x):
    return np.ones(15) * expit(2 * x[:, None] - 1)


def sweep(rates=(0.1, 0.2, 0.4), agents=(50, 100), steps=range(4)):
    rows = [
        (rate, count, seed, step, (seed + step + (rate > 0.15)) % 2)
        for rate in rates
        for count in agents
        for seed in (0, 1)
        for step in steps
    ]
    return pd.DataFrame(rows, columns=["rate", "agents", "seed", "time", "y"])


@pytest.mark.slow
def test_shared_seeds_get_a_note_whose_remedy_covers_the_truth():
    generator = np.random.default_rng(1)
    shared = jbgp.fit(X, generator.random((1, 2, 15)) < truth(X)[:, None], evolving=True)
    own = jbgp.fit(X, generator.random((40, 2, 15)) < truth(X)[:, None], evolving=True)
    assert "same_z=False" in " ".join(shared.summary().notes)
    assert "same_z" not in " ".join(own.summary().notes)
    assert jbgp.rmspe(truth(NEW), jbgp.predict_curve(shared, NEW).mean) > 0.25
    curve = jbgp.predict_curve(shared, NEW, same_z=False)
    lower, upper = curve.interval()
    assert jbgp.rmspe(truth(NEW), curve.mean) < 0.1
    assert np.mean((lower <= truth(NEW)) & (truth(NEW) <= upper)) >= 0.9


def test_a_curve_without_the_same_z_is_that_of_a_plain_simulation(model):
    generator = np.random.default_rng(0)
    coef = generator.multivariate_normal(model.coef, model.coef_covariance, 20_000)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    level = (coef[:, :3] @ np.c_[np.ones(4), X_NEW].T)[..., None] + np.sqrt(model.variance) * nodes
    up, stay = (expit(level + lag * coef[:, 3, None, None]) @ weights / weights.sum() for lag in (0, 1))
    curves = [up]
    for _ in range(11):
        curves.append(curves[-1] * stay + (1 - curves[-1]) * up)
    curves = np.stack(curves, axis=-1)

    found = jbgp.predict_curve(model, X_NEW, same_z=False)
    assert_allclose(found.mean, curves.mean(axis=0), atol=0.006)
    assert_allclose(found.interval(), np.quantile(curves, [0.025, 0.975], axis=0), atol=0.015)


@pytest.mark.parametrize(
    "options",
    slow_but_first(
        {},
        {"ar_order": 1, "method": "bayes"},
        {"ar_order": 1, "persistent": True, "nugget": 0.3},
        {"ar_order": 1, "series_effect": True},
    ),
)
def test_its_mean_is_that_of_steps_past_the_data_and_draws_agree(data, options):
    model = jbgp.fit(*data, **options)
    curve = jbgp.predict_curve(model, X_NEW, same_z=False)
    forecast = jbgp.predict_curve(model, X_NEW, steps=24)
    assert_allclose(curve.mean[:, -1], forecast.mean[:, -1], atol=0.005)
    assert np.all(curve.variance[:, -1] < forecast.variance[:, -1] / 2)
    if options:
        sampled = jbgp.predict_curve(model, X_NEW, posterior=jbgp.sample_posterior(model, 0), same_z=False)
        assert_allclose(sampled.mean, curve.mean, atol=0.04)
        assert_allclose(sampled.interval(), curve.interval(), atol=0.07)


@pytest.mark.slow
def test_it_has_derivatives(model):
    def upper_limit(x):
        return jbgp.predict_curve(model, X_NEW[:1] + x, same_z=False).interval()[1][0, 5]

    with jax.enable_x64():
        found = jax.grad(upper_limit)(np.zeros(2))
    expected = [(upper_limit(step) - upper_limit(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_several_columns_identify_a_unit_and_are_its_inputs(frame):
    table = frame(sweep().sample(frac=1, random_state=0).to_dict("list"))
    X, Y, labels = jbgp.from_long(table, unit=["rate", "agents"], replicate="seed", return_labels=True)
    settings = [(rate, count) for rate in (0.1, 0.2, 0.4) for count in (50, 100)]
    assert list(X.columns) == ["rate", "agents"]
    assert labels["unit"] == settings
    assert_array_equal(X.to_numpy(), settings)
    assert_array_equal(Y, sweep()["y"].to_numpy().reshape(6, 2, 4))


def test_an_identifier_among_them_is_no_input():
    X, Y = jbgp.from_long(sweep(), unit=["rate", "agents", "seed"])
    assert list(X.columns) == ["rate", "agents"]
    assert Y.shape == (12, 4)


def test_a_lone_unit_that_holds_fractions_is_an_input_unless_it_is_named_as_an_id():
    table = sweep(agents=[50]).assign(agents=lambda rows: (100 * rows["rate"]) ** 2)
    assert list(jbgp.from_long(table, unit="rate", replicate="seed")[0].columns) == ["rate", "agents"]
    renamed = table.rename(columns={"rate": "RunId"})
    assert list(jbgp.from_long(renamed, unit="RunId", replicate="seed")[0].columns) == ["agents"]


@pytest.mark.parametrize(("agents", "rate"), [((50, 100, 200), lambda rows: 1 / rows["agents"]), ((1, 2, 3), 0.1)])
def test_a_lone_unit_of_whole_numbers_that_looks_swept_gets_a_warning(agents, rate):
    table = sweep(rates=[0.1], agents=agents).assign(rate=rate)
    with pytest.warns(jbgp.JbgpWarning, match=r"inputs=\['agents', 'rate'\].*inputs=\['rate'\]"):
        jbgp.from_long(table, unit="agents", replicate="seed")
    for inputs in (["agents", "rate"], ["rate"]):
        assert list(jbgp.from_long(table, unit="agents", replicate="seed", inputs=inputs)[0].columns) == inputs


def test_a_unit_that_leaves_out_a_parameter_is_told_of_the_list():
    with pytest.raises(ValueError, match=r"more than one row at time 0.*list for unit="):
        jbgp.from_long(sweep(), unit="rate", replicate="seed")


def test_a_final_row_off_the_grid_gets_advice_that_works():
    keys = {"unit": ["rate", "agents"], "replicate": "seed"}
    crowded = sweep(steps=[*range(0, 19, 3), 19])
    with pytest.warns(jbgp.JbgpWarning, match="drop the rows that would share a step with another, at '19'.$"):
        jbgp.from_long(crowded, **keys)
    assert jbgp.from_long(crowded[crowded["time"] != 19], **keys)[1].shape == (6, 2, 7)
    with pytest.warns(jbgp.JbgpWarning), pytest.raises(ValueError, match=r"at times 18 and 19. Drop the rows"):
        jbgp.from_long(crowded, every=3, **keys)

    roomy = sweep(steps=[*range(0, 31, 5), 34])
    with pytest.raises(ValueError, match="pass every=5"):
        jbgp.from_long(roomy, **keys)
    assert jbgp.from_long(roomy, every=5, **keys)[1].shape == (6, 2, 8)
