"""`MetropolisWithinGibbs` keeps the contract of a NumPyro kernel."""

import arviz
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC
from support import run_script

import jbgp


def runner(model, chain_method="sequential", num_chains=2, **options):
    kernel = jbgp.MetropolisWithinGibbs(model, **options)
    sizes = {"num_warmup": 100, "num_samples": 500, "num_chains": num_chains}
    return MCMC(kernel, **sizes, chain_method=chain_method, progress_bar=False)


@pytest.mark.parametrize(
    ("chain_method", "key"),
    [
        pytest.param("sequential", jax.random.key, marks=pytest.mark.slow),
        pytest.param("vectorized", jax.random.PRNGKey, marks=pytest.mark.quick),
    ],
)
def test_sampling_carries_on_from_a_warm_up_with_the_key_it_is_given(model, posterior, chain_method, key):
    mcmc = runner(model, chain_method)
    mcmc.warmup(key(0))
    tuned = mcmc.post_warmup_state.chain.step_size

    def draws(key):
        mcmc.run(key, extra_fields=("acceptance",))
        return mcmc.get_samples(group_by_chain=True)["p"]

    p = draws(key(1))
    assert p.shape == (2, 500, 40, 12) and not np.array_equal(p[0], p[1])
    assert mcmc.get_extra_fields()["acceptance"].mean() > 0.7 and list(mcmc.get_samples()) == ["p"]
    assert_allclose(p.mean(axis=(0, 1)), posterior.p.mean(axis=(0, 1)), atol=0.035)
    assert_array_equal(draws(key(1)), p)
    assert not np.array_equal(draws(key(2)), p)
    mcmc.post_warmup_state = mcmc.last_state
    draws(mcmc.post_warmup_state.rng_key)
    assert_array_equal(mcmc.last_state.chain.step_size, tuned)
    assert_array_equal(mcmc.last_state.chain.iteration, [1100, 1100])


@pytest.mark.slow
def test_sampled_coefficients_come_back_even_from_a_far_start(model):
    mcmc = runner(model, "vectorized", sample_coef=True)
    start = {"p": np.stack([np.full((40, 12), 0.05), np.full((40, 12), 0.95)]), "coef": np.zeros((2, 4))}
    mcmc.run(jax.random.key(0), init_params=start)
    coef, expected = mcmc.get_samples()["coef"], jbgp.sample_posterior(model, 0, sample_coef=True).coef
    assert np.all(np.abs(coef.mean(axis=0) - expected.mean(axis=(0, 1))) < 0.25 * model.stderr)
    assert_allclose(coef.std(axis=0), expected.std(axis=(0, 1)), rtol=0.15)


@pytest.mark.slow
def test_a_chain_starts_where_it_is_told_to(lasting_model):
    kernel = jbgp.MetropolisWithinGibbs(lasting_model)
    wanted = kernel.init(jax.random.key(1), 10, None, (), {}).z
    found = kernel.init(jax.random.key(2), 10, wanted, (), {}).z
    assert_allclose(found["coef"], wanted["coef"], atol=1e-4)
    assert_allclose(found["p"], wanted["p"], atol=0.01)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"coef": np.zeros(4)}, "sample_coef=True"),
        ({"z": 0.0}, r"Choose from \['p'\]"),
        ({"p": np.zeros(3)}, r"Pass \(40, 12\)"),
        ({"p": np.full((40, 12), 2.0)}, "not between 0 and 1"),
        (np.zeros(3), "a dict"),
    ],
)
def test_a_bad_start_is_named(model, start, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jbgp.MetropolisWithinGibbs(model).init(jax.random.key(0), 10, start, (), {})


@pytest.mark.slow
def test_parallel_chains_give_the_sequential_draws_under_a_progress_bar():
    script = """
        import jax, jbgp, numpy as np, support
        from numpyro.infer import MCMC
        model, draws = jbgp.fit(*support.make_data(n=12, steps=4), fixed={"variance": 1.0, "theta": 0.2}), []
        for method in ("sequential", "parallel"):
            kernel = jbgp.MetropolisWithinGibbs(model, sample_coef=True)
            mcmc = MCMC(kernel, num_warmup=10, num_samples=20, num_chains=2, chain_method=method)
            mcmc.run(jax.random.key(0))
            draws.append(mcmc.get_samples()["p"])
        np.testing.assert_allclose(*draws, atol=1e-6)
        mcmc.print_summary()
    """
    assert "coef[2]" in run_script(script, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1")


@pytest.mark.quick
def test_arviz_reads_a_run(model):
    mcmc = runner(model, "vectorized")
    mcmc.run(jax.random.PRNGKey(0))
    assert_array_equal(arviz.from_numpyro(mcmc).posterior["p"], mcmc.get_samples(group_by_chain=True)["p"])
