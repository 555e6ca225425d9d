"""Low rank: by request, by choice, for each GP apart; and the fit that is first tried without Z_t."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import Naive
from numpy.testing import assert_allclose
from support import X_NEW, make_data, slow_but_first

import jbgp
from jbgp._base.padding import padded_size
from jbgp._model import read_model
from jbgp._search import budget, strategy
from jbgp._search.bases import ranks_of


@pytest.fixture(scope="module", autouse=True)
def lowest_rank_first():
    """Data small enough for the naive model would otherwise be fitted exactly."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "SMALL_WORK", 0)
        yield


@given(st.integers(1, 10**6))
def test_padding_is_small_and_stable(count):
    size = padded_size(count)
    assert count <= size == padded_size(size) <= max(count + 15, 1.125 * count)


@pytest.mark.parametrize("options", slow_but_first({}, {"persistent": True, "method": "laplace"}), ids=str)
def test_a_sufficient_rank_gives_the_dense_answer(lasting_data, options):
    dense, low = (jbgp.fit(*lasting_data, ar_order=1, rank=rank, **options) for rank in (None, 38))
    assert (dense.rank, low.rank) == (None, 38) and "low rank 38" in str(low.summary())
    assert_allclose([*low.coef, *low.stderr, *low.theta], [*dense.coef, *dense.stderr, *dense.theta], rtol=2e-3)
    assert_allclose(jbgp.predict(low, X_NEW).interval(), jbgp.predict(dense, X_NEW).interval(), atol=3e-3)


def test_a_rank_that_is_too_low_warns(data):
    with pytest.warns(jbgp.RankWarning, match="rank=4 is too low"):
        jbgp.fit(*data, ar_order=1, rank=4)


@pytest.mark.parametrize(("theta", "rank"), [(0.1, 63), (0.03, 96), (0.001, None)])
@pytest.mark.slow
def test_the_rank_is_chosen_to_meet_the_tolerance(theta, rank):
    X, Y = make_data(n=400, steps=2)
    assert jbgp.fit(X, Y, fixed={"variance": 1.0, "theta": theta}).rank == rank


@pytest.fixture(scope="module")
def larger():
    X, Y = make_data(2, n=170, steps=4)
    model = jbgp.fit(X, Y, ar_order=1)
    assert model.rank == 63
    return X, Y, model


def test_a_chosen_rank_is_as_good_as_the_exact_model(larger):
    X, Y, model = larger
    expected, found = Naive(X, Y, model.parameters), jbgp.predict(model, X_NEW[:3], Y[:3])
    assert_allclose(model.coef, expected.coef, atol=1e-3)
    assert_allclose([found.mean, found.variance], expected.predict(X_NEW[:3], Y[:3]), atol=1e-3)


@pytest.mark.slow
def test_condition_is_exact_away_from_the_fit_and_keeps_the_fit_itself(larger):
    X, Y, model = larger
    assert_allclose(jbgp.condition(model, model.parameters, X, Y).coef, model.coef, atol=1e-6)
    for values, inputs in (({"theta": np.full(2, 0.004)}, X), ({}, 4 * X + 2)):
        moved = jbgp.condition(model, values, inputs)
        assert moved.rank is None
        assert_allclose(moved.log_likelihood, Naive(inputs, Y, model.parameters | values).laplace(), atol=1e-5)


@pytest.mark.slow
def test_the_single_site_sampler_runs_where_the_fit_chose_a_low_rank(larger):
    model = larger[2]
    with pytest.warns(jbgp.MixingWarning):
        posterior = jbgp.sample_posterior(model, 0, 40, 4, num_warmup=0, sampler="single_site")
    assert_allclose(posterior.coef[0, 0], model.coef)
    found, expected = (jbgp.predict(model, X_NEW, posterior=draws).mean for draws in (posterior, None))
    assert np.abs(found - expected).mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "lasting", "ranks"), [(0.003, 0.5, (None, 63)), (0.5, 0.003, (63, None))])
def test_each_gp_has_its_own_rank(theta, lasting, ranks, tmp_path):
    X, Y = make_data(3, n=170, steps=3, persistent=1.5)
    fixed = {"variance": 1.0, "theta": [theta] * 2, "persistent_variance": 1.0, "persistent_theta": [lasting] * 2}
    jbgp.save(jbgp.fit(X, Y, ar_order=1, persistent=True, fixed=fixed), tmp_path / "model")
    model = jbgp.load(tmp_path / "model")
    assert ranks_of(read_model(model).anchors) == ranks and model.rank == 63
    expected = Naive(X, Y, fixed).predict(X_NEW[:3], Y[:3])[0]
    assert_allclose(jbgp.predict(model, X_NEW[:3], Y[:3]).mean, expected, atol=1e-3)
    drawn = jbgp.predict(model, X_NEW[:3], Y[:3], posterior=jbgp.sample_posterior(model, 0))
    assert_allclose(drawn.mean, expected, atol=0.05)


@pytest.fixture(scope="module")
def still():
    return make_data(5, persistent=2.0, deviation=0.0)


@pytest.mark.slow
def test_an_idle_transient_is_part_of_a_whole_model(still, monkeypatch):
    model = jbgp.fit(*still, ar_order=1, persistent=True)
    assert model.variance == 1e-10 and "variance is at its lower limit" in model.summary().notes[0]
    found = jbgp.predict(model, X_NEW, still[1][:4])
    assert_allclose(
        [found.mean, found.variance], Naive(*still, model.parameters).predict(X_NEW, still[1][:4]), atol=3e-5
    )
    raised = model.parameters | {"variance": 1.0}
    assert_allclose(jbgp.condition(model, raised).log_likelihood, Naive(*still, raised).laplace(), atol=1e-5)
    monkeypatch.setattr(strategy, "doubtful_transient", lambda _: None)
    whole = jbgp.fit(*still, ar_order=1, persistent=True)
    assert whole.variance > 1e-5
    assert_allclose(jbgp.predict(whole, X_NEW, still[1][:4]).mean, found.mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "deviation"), [(40, 0.7), (1500, 0.2)])
def test_a_weak_transient_is_found_behind_a_strong_lasting_term(n, deviation):
    model = jbgp.fit(*make_data(5, n=n, steps=20, persistent=3.0, deviation=deviation), ar_order=1, persistent=True)
    assert 0.3 < model.variance / deviation**2 < 3
