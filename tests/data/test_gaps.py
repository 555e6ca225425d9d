"""Series that end, skip or enter late, where the missing cells may depend on the response."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import jbgp
from jbgp._data.gaps import enrols_survivors, gap_warnings
from jbgp._data.responses import read_responses
from jbgp._memory.absorbing import completed, steps_at_risk
from jbgp._memory.memory import Memory
from jbgp._response.binary import Binary

NO_GP = {"variance": 0}
X = np.linspace(0, 1, 60)
ABSORBING = Memory(Binary(), 1, absorbing=1)


def hazard(x):
    return expit(-3 + 1.5 * x)


def events(generator, x=X, replicates=8, steps=12):
    """Series that stay at 1 once they get there."""
    happens = generator.random((len(x), replicates, steps)) < hazard(x)[:, None, None]
    return np.maximum.accumulate(happens, axis=2).astype(float)


def ending_at_event(Y):
    return np.where(np.nancumsum(Y, axis=-1) > 1, np.nan, Y)


def chains(generator, replicates=2, steps=12):
    """Series with memory, which move both ways."""
    Y = np.zeros((len(X), replicates, steps + 1))
    for step in range(steps):
        Y[..., step + 1] = generator.random(Y.shape[:2]) < expit(-1.5 + X[:, None] + 2 * Y[..., step])
    return Y[..., 1:]


def thinned(generator, Y, share):
    return np.where(generator.random(Y.shape) < share, np.nan, Y)


def censored(generator, Y):
    """Each series is lost at a random step, whatever its responses."""
    last = generator.integers(2, Y.shape[-1] + 4, Y.shape[:-1])
    return np.where(np.arange(Y.shape[-1]) > last[..., None], np.nan, Y)


def entering_late(generator, Y):
    entry = generator.integers(0, 8, Y.shape[:-1])
    return np.where(np.arange(Y.shape[-1]) < entry[..., None], np.nan, Y)


def survivors_only(Y):
    """Keep the rows of single series whose first response is 0."""
    first = np.take_along_axis(Y, np.isnan(Y).argmin(axis=1)[:, None], axis=1)[:, 0]
    return Y[first == 0]


def responses_of(Y):
    return read_responses(Y, (len(Y), 1))


def fit(Y, **options):
    return jbgp.fit(X, Y, absorbing=1, fixed=NO_GP, **options)


@pytest.fixture(scope="module")
def whole():
    return events(np.random.default_rng(0))


@pytest.fixture(scope="module")
def survival(whole):
    return fit(whole)


def naive_steps_at_risk(series, first_step_counts):
    """For one series whose event, if it has one, is dated: its events and trials at each step."""
    successes, trials = np.zeros((2, len(series)))
    observed = np.flatnonzero(~np.isnan(series))
    if not len(observed):
        return successes, trials
    first = observed[0] + (observed[0] > 0 or not first_step_counts)
    last = np.argmax(series == 1) if np.any(series == 1) else observed[-1]
    trials[first : last + 1] = 1
    successes[last] = trials[last] * series[last]
    return successes, trials


@given(st.integers(0, 999), st.booleans(), st.sampled_from([0, 1]))
def test_a_later_response_proves_that_a_gap_was_survived(seed, first_step_counts, value):
    generator = np.random.default_rng(seed)
    Y = events(generator, np.ones(6), replicates=1)[:, 0]
    dates_an_event = np.diff(Y, axis=1, append=Y[:, -1:]) + np.diff(Y, axis=1, prepend=0) > 0
    Y = np.where(dates_an_event, Y, thinned(generator, Y, 0.4))
    found = steps_at_risk(responses_of(Y if value else 1 - Y), value, first_step_counts)
    expected = np.array([naive_steps_at_risk(series, first_step_counts) for series in Y])
    assert_array_equal(found.trials[:, 0], expected[:, 1])
    assert_array_equal((found.totals if value else found.trials - found.totals)[:, 0], expected[:, 0])


def test_an_undated_event_gives_the_hazard_of_the_interval_censored_likelihood():
    generator = np.random.default_rng(1)
    Y = events(generator, np.ones(400), replicates=1)[:, 0]
    Y[:, 1:] = thinned(generator, Y[:, 1:], 0.5)
    steps = np.arange(1, 13)
    last_alive = np.where(Y == 0, steps, 0).max(axis=1)
    has_event = np.any(Y == 1, axis=1)
    waits = (steps[np.argmax(Y == 1, axis=1)] - last_alive)[has_event]
    grid = np.linspace(0.1, 0.3, 2001)[:, None]
    likelihood = last_alive.sum() * np.log1p(-grid[:, 0]) + np.log1p(-((1 - grid) ** waits)).sum(axis=1)
    found = steps_at_risk(responses_of(Y), 1, True)
    assert_allclose(found.totals.sum() / found.trials.sum(), grid[likelihood.argmax(), 0], atol=1e-4)


@pytest.mark.parametrize("lose", [lambda generator, Y: thinned(generator, Y, 0.4), censored, entering_late])
def test_cells_that_are_missing_at_random_leave_the_hazard_unbiased(lose):
    generator = np.random.default_rng(2)
    Y = lose(generator, events(generator, np.ones(200), replicates=200))
    at_risk = steps_at_risk(completed(responses_of(Y), 1), 1, True)
    assert_allclose(at_risk.totals.sum() / at_risk.trials.sum(), hazard(1), rtol=0.02)


def test_a_fit_with_missed_visits_covers_the_true_risk(whole):
    lower, upper = jbgp.predict_curve(fit(thinned(np.random.default_rng(2), whole, 0.4)), [0.5]).interval()
    risk = 1 - (1 - hazard(0.5)) ** np.arange(1, 13)
    assert np.all((lower < risk) & (risk < upper))


@pytest.mark.parametrize("share", [0.4, 0.9])
def test_dated_events_among_sparse_rows_get_a_remedy_that_works(whole, survival, share):
    ended = ending_at_event(whole)
    sparse = np.where(ended == 0, thinned(np.random.default_rng(3), ended, share), ended)
    with pytest.warns(jbgp.JbgpWarning, match="follow a gap.*fill in 0"):
        model = fit(sparse)
    assert "follow a gap" in " ".join(model.summary().notes)
    assert_array_equal(fit(np.where(np.nancumsum(sparse, axis=2) == 0, 0, sparse)).coef, survival.coef)


@pytest.mark.slow
def test_both_codings_after_an_event_give_the_same_results_everywhere(whole, survival):
    def results(model, Y):
        return [
            model.coef,
            jbgp.log_likelihood(model, X, Y),
            jbgp.predict(model, X, Y[:, 0]).mean,
            jbgp.emulate(model, X, 0, 3, history=Y[:, 0]).y,
            jbgp.condition(model, X=X, Y=Y, append=True).coef,
            jbgp.predictive_check(model, 0, 50)["p"],
            jbgp.cross_validate(model, 0, 2).scores["logarithmic"],
            jbgp.calibrate(model, None, Y[28:32].reshape(-1, 12), [0]).estimate,
        ]

    ended = ending_at_event(whole)
    jax.tree.map(assert_array_equal, results(fit(ended), ended), results(survival, whole))


@pytest.mark.slow
@pytest.mark.parametrize("lose", [censored, entering_late, lambda generator, Y: thinned(generator, Y, 0.3)])
def test_the_predictive_check_accepts_a_true_absorbing_model_whatever_is_missing(whole, lose):
    model = fit(lose(np.random.default_rng(4), whole))
    assert jbgp.predictive_check(model, 0, 200)["p"].min() > 0.05


def test_the_predictive_check_still_rejects_a_wrong_absorbing_model():
    generator = np.random.default_rng(5)
    rising = generator.random((60, 8, 12)) < np.linspace(0.02, 0.5, 12) ** 2 * 3
    model = fit(censored(generator, np.maximum.accumulate(rising, axis=2)))
    assert jbgp.predictive_check(model, 0, 200)["p"].min() < 0.02


def test_series_that_end_at_their_event_are_told_of_absorbing(whole):
    ended = ending_at_event(whole)
    with pytest.raises(ValueError, match=r"'lag1'.*absorbing=1"):
        jbgp.fit(X, ended, ar_order=1, fixed=NO_GP)
    with pytest.warns(jbgp.JbgpWarning, match="absorbing=0"):
        model = jbgp.fit(X, 1 - ended, fixed=NO_GP)
    assert " ".join(model.summary().notes).count("absorbing=0") == 1


def test_a_table_of_events_alone_is_told_to_fill_its_gaps(whole):
    with pytest.raises(ValueError, match="fill those missing cells in"):
        jbgp.fit(X, np.where(whole == 1, 1, np.nan))


@pytest.mark.slow
def test_runs_that_stop_at_extinction_are_noticed_by_every_call_that_reads_them():
    generator = np.random.default_rng(6)
    Y = chains(generator)
    model = jbgp.fit(X, Y, ar_order=1, fixed=NO_GP)
    stops = (Y == 0) & (generator.random(Y.shape) < 0.2)
    stopped = np.where(stops.cumsum(axis=2) - stops > 0, np.nan, Y)
    for call in (
        lambda: jbgp.fit(X, stopped, ar_order=1, fixed=NO_GP),
        lambda: jbgp.condition(model, Y=stopped),
        lambda: jbgp.log_likelihood(model, X, stopped),
        lambda: jbgp.calibrate(model, None, stopped[:, 0], [0]),
    ):
        with pytest.warns(jbgp.JbgpWarning, match="end early do so on a 0.*fill its missing cells with 0"):
            call()


def test_a_log_of_changes_alone_is_noticed():
    Y = chains(np.random.default_rng(7))
    repeats_a_zero = (Y == 0) & (np.diff(Y, axis=2, prepend=1) == 0)
    messages = gap_warnings(responses_of(np.where(repeats_a_zero, np.nan, Y)), Memory(Binary(), 1), "Y")
    assert any("Gaps in Y follow a 0" in message for message in messages)


@pytest.mark.parametrize("lose", [censored, entering_late, lambda generator, Y: thinned(generator, Y, 0.3)])
@pytest.mark.parametrize(("make", "past"), [(chains, Memory(Binary(), 1)), (events, ABSORBING)])
def test_cells_that_are_missing_at_random_seldom_raise_an_alarm(lose, make, past):
    alarms = 0
    for seed in range(200):
        generator = np.random.default_rng(seed)
        responses = completed(responses_of(lose(generator, make(generator, replicates=2))), past.absorbing)
        alarms += bool(gap_warnings(responses, past, "Y")) or enrols_survivors(responses, past)
    assert alarms <= 4


@pytest.mark.slow
def test_late_entry_is_read_as_calibrate_reads_it(survival):
    generator = np.random.default_rng(8)
    field = survivors_only(entering_late(generator, events(generator, np.full(400, 0.5), replicates=1)[:, 0]))
    grid = np.linspace(0, 1, 51)

    def peak(**options):
        return grid[np.argmax([jbgp.log_likelihood(survival, np.full(len(field), x), field, **options) for x in grid])]

    estimate = jbgp.calibrate(survival, None, field, [0]).estimate[0]
    assert abs(peak(late_entry=True) - estimate) < 0.03
    with pytest.warns(jbgp.JbgpWarning, match="late_entry=True"):
        assert peak() == peak(late_entry=False) < estimate - 0.2


def test_a_late_entry_is_only_conditioned_on(survival):
    series = np.array([[np.nan, np.nan, 0, 0, 1, 1]])
    p = jbgp.predict(survival, [0.5], series).mean[0]
    expected = np.log(1 - p[3]) + np.log(p[4])
    assert_allclose(jbgp.log_likelihood(survival, [0.5], series, late_entry=True), expected, rtol=1e-9)
    traced = jax.jit(lambda y: jbgp.log_likelihood(survival, [0.5], y, late_entry=True))(series)
    assert_allclose(traced, expected, rtol=1e-4)
