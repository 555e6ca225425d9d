"""Three outputs of three kinds, fitted together. The simulator, whose likelihood is known, is the reference."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp

import jbgp
from jbgp import plots
from jbgp._analysis.calibration.field_data import read_field
from jbgp._fitting import preset
from jbgp._model import read_model

RUNS, STEPS = 120, 8
NAMES = "level", "alarm", "total"
AT = np.array([[0.5, 0.5]])


def simulate(X, generator):
    """A real level, an alarm that it sets off in the same step, and the running total of counts that follow it."""
    level = np.zeros(len(X))
    levels = []
    for _ in range(STEPS):
        level = 0.5 * level + 2 * X[:, 0] - 1 + 0.5 * generator.normal(size=len(X))
        levels.append(level)
    levels = np.transpose(levels)
    alarm = 1.0 * (generator.random(levels.shape) < expit(2 * levels))
    return {"level": levels, "alarm": alarm, "total": 1.0 * generator.poisson(rate(X, levels)).cumsum(axis=1)}


def rate(X, levels):
    return (10 + 20 * X[:, 1:]) * np.exp(levels / 2)


def true_log_likelihoods(X, Y):
    """Give each run's for each output, given the level."""
    levels = Y["level"]
    expected = 0.5 * np.pad(levels, [(0, 0), (1, 0)])[:, :-1] + 2 * X[:, :1] - 1
    return {
        "level": stats.norm(expected, 0.5).logpdf(levels).sum(axis=1),
        "alarm": stats.bernoulli(expit(2 * levels)).logpmf(Y["alarm"]).sum(axis=1),
        "total": stats.poisson(rate(X, levels)).logpmf(np.diff(Y["total"], prepend=0)).sum(axis=1),
    }


X = np.random.default_rng(0).random((RUNS, 2))
Y = simulate(X, np.random.default_rng(1))
X_NEW = np.random.default_rng(2).uniform(0.2, 0.8, (16, 2))
Y_NEW = simulate(X_NEW, np.random.default_rng(3))
TRUTH = simulate(AT.repeat(20000, axis=0), np.random.default_rng(4))
FIELD = {name: own[:1] for name, own in TRUTH.items()}


@pytest.fixture(scope="module")
def model():
    return jbgp.fit_emulator(X, Y, box=(0, 1), initial={"total": 0})


@pytest.fixture(scope="module")
def paths(model):
    return {name: own[:, 0] for name, own in jbgp.emulate(model, AT, 0, 4000).y.items()}


def test_the_model_describes_each_output(model):
    assert model.outputs == NAMES and model.converged is True and set(model.coef) == set(NAMES)
    summary = model.summary()
    assert "120 rows, 1 series each, 8 steps, 3 outputs" in str(summary) and "each step's rise" in str(summary)
    assert set(summary.coefficients["output"]) == set(NAMES)
    assert_allclose(model.summary(output="alarm").coefficients["estimate"], model.coef["alarm"])


def test_paths_move_together_and_totals_never_fall(paths):
    def correlations(runs):
        return np.corrcoef([np.diff(runs[name])[:, -1] for name in NAMES])

    assert_allclose(correlations(paths), correlations(TRUTH), atol=0.1)
    assert np.diff(paths["total"]).min() >= 0 and set(np.unique(paths["alarm"])) == {0, 1}
    for name in NAMES:
        assert np.abs(paths[name].mean(axis=0) - TRUTH[name].mean(axis=0)).max() < 0.4 * TRUTH[name][:, -1].std()


@pytest.mark.parametrize("name", ["alarm", "total"])
def test_a_curve_is_the_mean_of_the_paths(model, paths, name):
    curve = jbgp.predict_curve(model, AT, output=name)
    lower, upper = curve.interval()
    assert np.all((lower < curve.mean) & (curve.mean < upper))
    assert np.all(np.abs(curve.mean[0] - paths[name].mean(axis=0)) < 0.08 * paths[name].std(axis=0))


def test_the_likelihood_is_near_the_simulators(model):
    inputs = np.random.default_rng(6).uniform(0.2, 0.8, (200, 2))
    runs = simulate(inputs, np.random.default_rng(7))
    truth = sum(true_log_likelihoods(inputs, runs).values()).sum()
    assert -0.1 < (jbgp.log_likelihood(model, inputs, runs) - truth) / runs["level"].size < 0


@pytest.mark.slow
def test_the_likelihood_averages_over_a_hidden_output_and_has_a_gradient(model):
    alarms = {"alarm": Y_NEW["alarm"]}
    truth = 0.0
    for x, alarm in zip(X_NEW, Y_NEW["alarm"], strict=True):
        levels = simulate(np.tile(x, (20000, 1)), np.random.default_rng(0))["level"]
        truth += logsumexp(stats.bernoulli(expit(2 * levels)).logpmf(alarm).sum(axis=1), b=1 / 20000)

    with jax.enable_x64():
        at = jax.jit(jax.value_and_grad(lambda shift: jbgp.log_likelihood(model, X_NEW + shift, alarms)))
        (below, _), (value, slope), (above, _) = map(at, (-1e-5, 0.0, 1e-5))
        assert_allclose(value, truth, atol=3)
        assert_allclose(slope, (above - below) / 2e-5, rtol=1e-3)


def test_a_forecast_knows_every_outputs_past_and_nothing_of_its_own_step(model):
    changed = Y_NEW | {"level": Y_NEW["level"] + (np.arange(STEPS) == 4)}
    own, other = (jbgp.predict(model, X_NEW, history, output="alarm").mean for history in (Y_NEW, changed))
    assert_allclose(own[:, :5], other[:, :5], atol=1e-9)
    assert np.mean(other[:, 5] - own[:, 5]) > 0.05


def test_a_history_of_one_output_informs_the_others(model):
    is_high = TRUTH["level"][:, 3] > 1
    history = np.where(np.arange(STEPS) == 3, np.median(TRUTH["level"][is_high, 3]), np.nan)
    rises = np.diff(jbgp.emulate(model, AT, 0, 400, history={"level": history[None]}).y["total"][:, 0])
    assert_allclose(rises.mean(axis=0)[1:4], np.diff(TRUTH["total"][is_high]).mean(axis=0)[1:4], rtol=0.2)


def test_the_posterior_of_exact_outputs_is_near_the_exact_one(model):
    grid = stats.qmc.Sobol(2, seed=0).random(2**14)
    logs = sum(true_log_likelihoods(grid, {name: own.repeat(len(grid), 0) for name, own in FIELD.items()}).values())
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    result = jbgp.calibrate(model, None, FIELD, [0, 1])
    assert np.all(np.abs(result.estimate - mean) < sd) and result.misfit > 0.01
    assert np.all((0.8 * sd < result.stderr) & (result.stderr < 1.6 * sd))
    assert_array_equal(result.paths["total"][0], FIELD["total"])


@pytest.mark.slow
def test_each_output_has_its_own_observation_and_the_rest_are_forecast(model):
    generator = np.random.default_rng(5)
    field = {"level": FIELD["level"] + generator.normal(0, 0.3, STEPS), "total": generator.poisson(FIELD["total"] / 2)}
    noises = {"level": jbgp.Observation("normal"), "total": jbgp.Observation("poisson", share=0.5)}
    result = jbgp.calibrate(model, None, field, [0, 1], observation=noises, key=0)
    assert np.all(np.abs(result.estimate - 0.5) < 3 * result.stderr) and list(result.observation_draws) == ["sd[level]"]
    assert np.corrcoef(result.paths["alarm"].mean(axis=(0, 1)), FIELD["level"][0])[0, 1] > 0.5
    assert_allclose(result.replicates["total"].mean(), result.paths["total"].mean() / 2, rtol=0.02)
    assert plots.forecast(result, output="total").lines
    with pytest.raises(ValueError, match="output=None is not an option"):
        plots.forecast(result)

    candidates = np.array([[0.02, 0.98], result.estimate, [0.98, 0.02]])
    assert_allclose(jbgp.next_inputs(model, candidates=candidates, calibration=result)[0], result.estimate)


def test_a_saved_model_gives_the_same_paths(model, paths, tmp_path):
    jbgp.save(model, tmp_path / "three")
    loaded = jbgp.load(tmp_path / "three")
    assert loaded.outputs == NAMES
    for name, own in jbgp.emulate(loaded, AT, 0, 4000).y.items():
        assert_allclose(own[:, 0], paths[name], rtol=1e-9)


@pytest.mark.slow
def test_the_analyses_describe_one_output(model):
    indices = jbgp.sobol_indices(model, 0, num_samples=128, output="level")
    assert indices["total"][0] > 0.9 > 0.1 > indices["total"][1]
    assert_allclose(jbgp.memory_effect(model, AT, step=4, output="level"), 0.5, atol=0.2)
    assert jbgp.predictive_check(model, 0, 100, output="total")["p"].min() > 0.01
    assert len(np.unique(jbgp.next_inputs(model, 3), axis=0)) == 3
    assert len(plots.coefficients(model, output="alarm").get_yticks()) == len(model.coef["alarm"])


@pytest.mark.slow
def test_more_runs_with_gaps_can_be_added(model):
    gappy = Y_NEW | {"level": np.where(np.arange(STEPS) == 2, np.nan, Y_NEW["level"])}
    before = jbgp.log_likelihood(model, X_NEW, Y_NEW)
    for update in (jbgp.condition, jbgp.refit):
        new = update(model, X=X_NEW, Y=gappy, append=True)
        assert new.outputs == NAMES and new.converged
        assert jbgp.log_likelihood(new, X_NEW, Y_NEW) > before + 1


def test_a_data_set_and_a_long_table_give_the_same_runs_as_a_dict(monkeypatch):
    def runs_of(X, Y):
        found = []
        monkeypatch.setattr(preset, "fit_outputs", lambda outputs, preset: found.extend(outputs))
        monkeypatch.setattr(preset, "Model", id)
        jbgp.fit_emulator(X, Y)
        return {own.name: own.runs.series.responses.totals[:, 0] for own in found}

    data_set = xr.Dataset({name: (("run", "time"), own) for name, own in Y.items()}, {"time": np.arange(STEPS)})
    table = data_set.to_dataframe().reset_index().join(pd.DataFrame(X, columns=["a", "b"]), on="run")
    from_table = jbgp.from_long(table.sample(frac=1, random_state=0), unit="run", response=list(NAMES))
    for given in ((X, Y), (X, data_set.assign(alarm=data_set.alarm.T)), from_table):
        found = runs_of(*given)
        assert tuple(found) == NAMES
        jax.tree.map(assert_array_equal, found, Y)


def test_none_for_one_output_turns_its_choice_off(monkeypatch):
    found = []
    monkeypatch.setattr(preset, "fit_outputs", lambda outputs, preset: found.extend(outputs))
    monkeypatch.setattr(preset, "Model", id)
    ended = np.maximum.accumulate(Y["alarm"], axis=1)
    jbgp.fit_emulator(X, {"chosen": ended, "off": ended}, absorbing={"off": None})
    assert [own.options.absorbing for own in found] == [1, None]


def test_a_field_of_several_outputs_is_tested_for_telling_gaps(model):
    is_repeat = np.diff(Y["alarm"], prepend=0) + Y["alarm"] == 1
    field = {"level": Y["level"], "alarm": np.where(is_repeat, np.nan, Y["alarm"])}
    first = read_model(model, "level").training
    notes = read_field(first, None, field, None, (0, 1), None, reported=(), for_paths=True).notes
    assert notes and all(note.startswith("Output 'alarm'") and "Y_field" in note for note in notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: jbgp.fit_emulator(X, Y | {"alarm": Y["alarm"][:, 1:]}), r"'level' has \(120, 1, 8\), 'alarm' has"),
        (lambda _: jbgp.fit_emulator(X, Y | {"alarm": Y["alarm"][1:]}), r"Output 'alarm': Y has shape \(119, 8\)"),
        (lambda _: jbgp.fit_emulator(X, Y | {"alarm": 0 * Y["alarm"]}), "Output 'alarm': Y is all 0"),
        (lambda _: jbgp.fit_emulator(X, Y, upper={"totals": 9}), "upper has the unknown output 'totals'"),
        (lambda _: jbgp.fit_emulator(X, Y, series_effect=True), "series_effect cannot be chosen for several"),
        (lambda _: jbgp.fit(X, Y), "fit takes one. Use jbgp.fit_emulator"),
        (lambda model: jbgp.predict_curve(model, AT), "Pass output='level'"),
        (lambda model: jbgp.predict_curve(model, AT, output="beds"), r"'beds'. Choose from \['level', 'alarm'"),
        (lambda model: jbgp.calibrate(model, None, FIELD["level"], [0, 1]), "does not say which of the outputs"),
        (lambda model: jbgp.calibrate(model, None, {"beds": FIELD["level"]}, [0, 1]), "unknown output 'beds'"),
        (lambda model: jbgp.log_likelihood(model, AT, {"total": FIELD["total"][:, ::-1]}), "'total': Y_new falls"),
        (lambda model: jbgp.refit(model, X, {"level": Y["level"]}), r"lacks the outputs \['alarm', 'total'\]"),
        (lambda model: jbgp.sample_posterior(model, 0), "sample_posterior takes one"),
    ],
)
def test_errors_name_the_output(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
