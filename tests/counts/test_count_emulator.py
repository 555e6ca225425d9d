"""`fit_emulator` on a simulator's counts, and every use of its model."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import make_population

import jbgp
from jbgp import plots
from jbgp._model import read_model
from jbgp.design import maximin_latin_hypercube

X = maximin_latin_hypercube(0, 80, [(0, 1), (0, 1)])
C = make_population(np.random.default_rng(0), X)
NEW = np.array([[0.2, 0.8], [0.5, 0.5], [0.8, 0.3], [0.3, 0.2]])
TRUTH = make_population(np.random.default_rng(1), np.tile(NEW, (2000, 1))).reshape(2000, *NEW.shape[:1], -1)


@pytest.fixture(scope="module")
def model():
    return jbgp.fit_emulator(X, C, box=(0, 1))


@pytest.fixture(scope="module")
def paths(model):
    return jbgp.emulate(model, NEW, 0, 2000)


def test_it_chooses_counts_that_die_out_and_says_so(model):
    summary = repr(model.summary())
    assert "response='count'" in summary and "absorbing=0" in summary and "the mean count rises with lag1" in summary
    assert model.converged and model.dispersion is None


def test_paths_are_whole_counts_like_the_simulators(paths):
    y = paths.y
    assert np.all(y == np.round(y)) and y.min() == 0 and np.all(paths.median_y == np.round(paths.median_y))
    assert not np.any((y[..., :-1] == 0) & (y[..., 1:] > 0))
    assert_allclose(paths.p.mean(axis=0), y.mean(axis=0), atol=0.3)
    assert np.abs((y.mean(axis=0) - TRUTH.mean(axis=0)) / TRUTH.std(axis=0)).max() < 0.5
    # From step to step they vary less than a Poisson count, whose root has a standard deviation of a half.
    assert np.diff(np.sqrt(y)).std() == pytest.approx(np.diff(np.sqrt(TRUTH)).std(), rel=0.1)
    assert np.diff(np.sqrt(y)).std() < 0.45


def test_intervals_one_step_ahead_hold_the_counts(model):
    held_out = TRUTH[:50].reshape(200, -1)
    prediction = jbgp.predict(model, np.tile(NEW, (50, 1)), held_out)
    lower, upper = prediction.interval(0.9)
    is_alive = np.pad(held_out[:, :-1] > 0, [(0, 0), (1, 0)], constant_values=True)
    assert np.mean(((lower < held_out) & (held_out < upper))[is_alive]) < 0.9
    assert np.mean(((lower <= held_out) & (held_out <= upper))[is_alive]) > 0.9
    assert np.all(upper[~is_alive] == 0)
    assert np.sum((held_out - prediction.mean) ** 2) / prediction.variance.sum() == pytest.approx(1, abs=0.2)


def test_a_saved_model_gives_the_same_paths(model, paths, tmp_path):
    jbgp.save(model, tmp_path / "model")
    assert_array_equal(jbgp.emulate(jbgp.load(tmp_path / "model"), NEW, 0, 2000).y, paths.y)


@pytest.mark.slow
@pytest.mark.parametrize(("above", "tolerance"), [(None, 0.1), (10, 0.04)])
def test_a_curve_is_the_mean_of_the_paths_and_its_band_holds_the_truth(model, above, tolerance):
    curve = jbgp.predict_curve(model, NEW, above=above)
    paths = jbgp.emulate(model, NEW, 0, 12_000)  # The noise of 2,000 paths would be most of the tolerance.
    ours, truth = (y if above is None else y > above for y in (paths.y, TRUTH))
    assert np.all(np.abs(curve.mean - ours.mean(axis=0)) < tolerance * (ours.std(axis=0) if above is None else 1))
    lower, upper = curve.interval()
    assert np.mean((lower - 0.01 <= truth.mean(axis=0)) & (truth.mean(axis=0) <= upper + 0.01)) > 0.85
    assert np.mean(upper - lower) < 1.5 * truth.std(axis=0).mean()
    assert plots.over_time(curve).get_ylabel() == ("mean count" if above is None else "probability")


@pytest.mark.slow
def test_a_curve_has_the_slope_of_the_simulator(model):
    def mean_count(death):
        return jbgp.predict_curve(model, jax.numpy.array([[0.6, death]])).mean.mean()

    slope = jax.jit(jax.grad(mean_count))(0.4)
    sides = np.array([[0.6, 0.35], [0.6, 0.45]] * 2)
    assert_allclose(slope, np.diff(jbgp.predict_curve(model, sides).mean.mean(axis=1))[0] / 0.1, rtol=0.1)
    truth = make_population(np.random.default_rng(0), np.repeat(sides[:2], 20_000, axis=0)).reshape(2, -1)
    assert_allclose(slope, np.diff(truth.mean(axis=1))[0] / 0.1, rtol=0.3)


@pytest.mark.slow
def test_calibration_finds_a_hidden_input_and_aims_new_runs_at_it(model):
    generator = np.random.default_rng(2)
    field = np.c_[generator.random(40), np.full(40, 0.35)]
    result = jbgp.calibrate(model, field[:, :1], make_population(generator, field), [1])
    lower, upper = result.interval()
    assert lower < 0.35 < upper < lower + 0.35
    assert np.abs(jbgp.next_inputs(model, 3, calibration=result)[:, 1] - 0.35).mean() < 0.25


@pytest.mark.slow
def test_sensitivity_and_the_check_describe_the_simulator(model):
    effects = jbgp.main_effects(model, num_values=2, num_samples=8)
    assert np.diff(effects["mean"])[0] > 5 and np.diff(effects["mean"])[2] < -5
    check = jbgp.predictive_check(model, 0, 200)
    assert "sd of root of total" in check["statistic"] and check["p"].min() > 0.02


@pytest.mark.slow
def test_an_upper_limit_is_respected_and_can_be_sat_on():
    capped = np.minimum(C[:40, :8], 10)
    model = jbgp.fit(X[:40], capped, ar_order=1, response="count", upper=10, initial=6, fixed={"variance": 0})
    y = jbgp.emulate(model, X[:40], 0, 50).y
    assert y.max() == 10 and np.mean(y == 10) == pytest.approx(np.mean(capped == 10), abs=0.06)
    with pytest.raises(ValueError, match=r"history must hold whole numbers from 0 to upper=10.*Raise upper"):
        jbgp.predict(model, X[:40], C[:40, :8])


def test_a_long_table_of_counts_is_read_as_it_is():
    rows, steps = np.indices(C.shape).reshape(2, -1)
    table = pd.DataFrame({"unit": rows, "time": steps, "birth": X[rows, 0], "y": C.ravel().astype(int)})
    assert_array_equal(jbgp.from_long(table)[1], C)
    with pytest.raises(ValueError, match=r"thousands are separated.*thousands="):
        jbgp.from_long(table.assign(y=(100 * table.y).map("{:,}".format)))


def test_cumulative_counts_are_warned_of():
    with pytest.warns(jbgp.JbgpWarning, match=r"looks cumulative.*cumulative=True"):
        jbgp.fit(X, np.cumsum(C, axis=1), response="poisson", fixed={"variance": 0})


@pytest.mark.parametrize(
    ("Y", "keywords", "message"),
    [
        (C - 1, {}, r"whole numbers from 0 up.*code for not observed"),
        (C / 2, {"response": "count"}, r"whole numbers from 0 up.*response='real'"),
        (1.0 + (C > 5), {}, r"values 1, 2\. Recode it.*response='count'"),
        (np.where(C == 7, 99, C > 5), {}, "If 99 means not observed"),
        (0 * C + 5, {}, "Y is all 5"),
        (C, {"response": "binary"}, "For counts, use jbgp.fit_emulator"),
        (C, {"upper": 10}, "Raise upper"),
        (C, {"response": "poisson", "upper": 99}, "upper is a limit"),
        (C, {"response": "count", "exposure": 2}, "exposure needs a log link"),
        (C, {"exposure": 0}, "exposure holds 0"),
        (C, {"response": "count", "method": "laplace"}, "Use method='variational'"),
        (C, {"absorbing": 1}, "absorbing=1 is not an option"),
        (C[:, ::-1], {"absorbing": 0}, "Y leaves the absorbing value 0"),
    ],
)
def test_what_cannot_be_counts_is_refused_with_a_remedy(Y, keywords, message):
    with pytest.raises(ValueError, match=message):
        jbgp.fit_emulator(X, Y, **keywords)


STEP = np.arange(C.shape[1])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_every_observed_count_informs_a_calibration_across_gaps(model):
    controls = np.linspace(0.2, 0.9, 24)
    field = make_population(np.random.default_rng(2), np.c_[controls, np.full(24, 0.4)])
    # In the second pattern no count has its lag.
    for is_seen in (STEP >= 9, STEP % 4 == 3):
        result = jbgp.calibrate(model, controls, np.where(is_seen, field, np.nan), [1], starts=2)
        assert abs(result.estimate[0] - 0.4) < 2.5 * result.stderr[0] < 0.2


def without_the_rise(runs):
    return np.where((STEP >= 1) & (STEP < 9) & (np.arange(len(runs))[:, None] % 4 > 0), np.nan, runs)


def running_level(model):
    """That of the cells just after the gap."""
    return read_model(model).training.cells.past[10, :, 0, -1]


@pytest.mark.slow
def test_the_summaries_after_a_gap_in_the_runs_are_not_biased_by_the_peak_that_it_hides(model):
    inputs = np.random.default_rng(3).random((400, 2))
    runs = make_population(np.random.default_rng(4), inputs)
    whole, gapped = (jbgp.condition(model, X=inputs, Y=Y) for Y in (runs, without_the_rise(runs)))
    training = read_model(gapped).training
    is_used = training.cells.trials[10, :, 0] > 0
    nearest = training.with_cells(training.responses, training.terms).cells.past[10, :, 0, -1]
    bias, bias_of_nearest = (np.array([running_level(gapped), nearest]) - running_level(whole))[:, is_used].mean(axis=1)
    assert abs(bias) < abs(bias_of_nearest) / 3


@pytest.mark.slow
def test_a_fit_and_a_traced_call_average_over_gaps_as_condition_does():
    gapped = without_the_rise(C)
    model = jbgp.fit_emulator(X, gapped, box=(0, 1))
    concrete = jbgp.condition(model, Y=gapped)
    with jax.enable_x64(True):
        traced = jax.jit(lambda Y: jbgp.predict(jbgp.condition(model, Y=Y), NEW, TRUTH[0]).mean)(gapped)
    assert np.abs(running_level(model) - running_level(concrete)).mean() < 0.1 * running_level(model).std()
    assert_allclose(traced, jbgp.predict(concrete, NEW, TRUTH[0]).mean, atol=0.05)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("runs", "options"), [(C, {}), (C, {"absorbing": 0}), (1.0 * (C > 6), {})])
def test_runs_that_were_seen_at_every_second_step_are_refused_for_that(runs, options, first):
    with pytest.raises(ValueError, match=r"never has 2 observed steps in a row, .* every second step"):
        jbgp.fit_emulator(X, np.where(first == STEP % 2, runs, np.nan), **options)
