"""Meshes, compilation and memory."""

import socket

import jax
import numpy as np
import pytest
from support import compilations, finish, make_data, run_script, start_script

import jbgp


def test_a_problem_too_large_is_refused_with_a_rank_that_fits(monkeypatch, model):
    monkeypatch.setenv("JBGP_MEMORY_GIB", "1")
    generator = np.random.default_rng(0)
    X, Y = generator.random((20_000, 2)), generator.integers(0, 2, (20_000, 5))
    with pytest.raises(MemoryError, match=r"dense solver needs about \d+.* Pass rank=\d+"):
        jbgp.fit(X, Y, rank=20_000)
    with pytest.raises(MemoryError, match="num_draws"):
        jbgp.sample_posterior(model, 0, num_draws=10**6)
    with pytest.raises(MemoryError, match="fewer rows"):
        jbgp.predict(model, X, steps=10**4)


@pytest.mark.slow
def test_fits_of_nearly_one_shape_and_folds_compile_nothing(model):
    jbgp.cross_validate(model, 0, folds=2)
    with compilations() as compiled:
        for seed in range(10, 15):
            jbgp.fit(*make_data(seed, n=30 + seed, missing=0.02), ar_order=1)
        jbgp.cross_validate(model, 1, folds=7)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled


def test_importing_numpyro_late_keeps_what_was_compiled():
    script = """
        import jax, jbgp
        traced = jax.jit(lambda x: print("traced") or x)
        traced(1.0)
        import numpyro
        traced(1.0)
    """
    assert run_script(script).split() == ["traced"]


@pytest.mark.slow
def test_the_persistent_cache_serves_every_kernel(tmp_path):
    script = """
        import jax, jbgp, support
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
        model = jbgp.fit(*support.make_data(), ar_order=1)
        jbgp.predict(model, support.X_NEW, posterior=jbgp.sample_posterior(model, 0))
        print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
    """
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    cold, warm = (list(map(int, run_script(script, **env).split())) for _ in range(2))
    assert cold[1] < cold[0] and warm[0] == warm[1] > 3


MESH_CHECK = """
import jbgp, support
from numpy.testing import assert_allclose

mesh = jax.make_mesh((jax.device_count(),), ("any",))
X, Y = support.make_data(1, steps=11, persistent=1.5, missing=0.03)
for options in CASES:
    one, many = (jbgp.fit(X, Y, ar_order=1, mesh=m, **options) for m in (None, mesh))
    assert_allclose([*many.coef, *many.theta, *many.stderr], [*one.coef, *one.theta, *one.stderr], rtol=1e-5)
    assert_allclose(*(jbgp.predict(m, support.X_NEW).interval() for m in (one, many)), atol=1e-6)
one, many = (jbgp.sample_posterior(many, 0, num_chains=5, num_warmup=20, mesh=m) for m in (None, mesh))
assert_allclose(many.p, one.p, atol=1e-7)
print(mesh.size)
"""

CALIBRATION_ON_MESH = """
import warnings
warnings.simplefilter("ignore", jbgp.IdentifiabilityWarning)
model = jbgp.fit(X, Y, ar_order=1, persistent=True)
noisy = {"observation": jbgp.Observation("normal", sd=0.5), "key": 0}
one, many = (jbgp.calibrate(model, X[:2, 1], Y[:2], [0], mesh=m, **noisy) for m in (None, mesh))
assert_allclose(many.draws, one.draws, atol=1e-7)
assert_allclose(many.replicates, one.replicates, atol=1e-7)
"""


@pytest.mark.slow
def test_three_virtual_devices_match_one():
    start = "import jax\nCASES = [dict(persistent=True), dict(method='laplace', rank=36)]\n"
    assert run_script(start + MESH_CHECK + CALIBRATION_ON_MESH, JAX_NUM_CPU_DEVICES="3").split() == ["3"]


USERS_MESH = """
import jax, jbgp, numpy as np, support
from jax.sharding import NamedSharding, PartitionSpec as P
from numpy.testing import assert_allclose

mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
X, Y = support.make_data(1, n=12, steps=4, persistent=1.5)
fixed = {"variance": 1.0, "theta": 0.2, "persistent_variance": 1.0, "persistent_theta": 0.1}

def fit(**options):
    return jbgp.fit(X, Y, ar_order=1, persistent=True, fixed=fixed, **options)

model = fit()
"""


@pytest.mark.slow
def test_concrete_calls_ignore_an_ambient_mesh():
    script = """
def work(**options):
    key, fitted = jax.random.key(0), fit(**options)
    split = jax.device_put(X.astype(np.float32), NamedSharding(mesh, P("rows")))
    return (
        jbgp.sample_posterior(fitted, key, **options).p,
        jbgp.predict(fitted, split).quantile(0.1),
        jbgp.emulate(fitted, X, key, 3).p,
        jbgp.predictive_check(fitted, key, 20)["expected"],
        jbgp.calibrate(fitted, X[:, 1], Y, [0], starts=1).estimate,
    )

expected = work()
with jax.set_mesh(mesh):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), work(mesh=mesh), expected)
print("agree")
"""
    assert run_script(USERS_MESH + script, JAX_NUM_CPU_DEVICES="2").split() == ["agree"]


@pytest.mark.slow
def test_traced_calls_work_on_a_users_sharded_rows():
    script = """
def by_row(x, y):
    free = jbgp.predict(model, x)
    slope = jax.grad(lambda x: jbgp.log_likelihood(model, x, y) + jbgp.predict(model, x).quantile(0.2).sum())(x)
    return free.mean, free.interval()[0], jbgp.predict(model, x, y).variance, jbgp.memory_effect(model, x), slope

def jointly(x, y):
    return jbgp.condition(model, X=x, Y=y, append=True).coef, jbgp.emulate(model, x, 0, 2).p.ravel()

def both(x, y):
    return by_row(x, y), jointly(x, y)

def check(function, *expected):
    found = jax.jit(function)(*rows)
    jax.tree.map(lambda a, *b: assert_allclose(a, np.concatenate(b), atol=1e-4), found, *expected)
    print(found[0][0].sharding.spec[0])

rows = jax.device_put((X, Y), NamedSharding(mesh, P("rows")))
halves = map(jax.jit(both), np.split(X, 2), np.split(Y, 2))
check(jax.shard_map(both, mesh=mesh, in_specs=P("rows"), out_specs=P("rows")), *halves)
whole = jax.jit(both)(X, Y)
check(both, whole)
with jax.set_mesh(mesh):
    check(both, whole)
"""
    assert run_script(USERS_MESH + script, JAX_NUM_CPU_DEVICES="2").split() == ["rows"] * 3


@pytest.mark.slow
def test_two_processes_on_loopback_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    start = """
import functools, sys, jax
from jaxlib import _jax
# Left alone, both the coordinator and the collectives may listen beyond loopback.
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate"
)
CASES = [{}]
"""
    processes = [start_script(start + MESH_CHECK, address, rank) for rank in (0, 1)]
    try:
        assert [finish(process).split()[-1] for process in processes] == ["2", "2"]
    finally:
        for process in processes:
            process.kill()
