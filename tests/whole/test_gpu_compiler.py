"""XLA's GPU compiler takes every program, for an H100 that need not be there. It needs JAX's CUDA plugin."""

import functools
import importlib.util

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental import topologies
from support import X_NEW, make_population, watch_programs

import jbgp
from jbgp._base import precision, programs

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jbgp.JbgpWarning"),
    pytest.mark.skipif(importlib.util.find_spec("jax_plugins") is None, reason="JAX's CUDA plugin is not installed"),
]

H100 = """
    platform_name: "CUDA"
    device_description_str: "NVIDIA H100 80GB HBM3"
    dnn_version_info { major: 9 }
    gpu_device_info {
        cuda_compute_capability { major: 9 }
        core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
        registers_per_block_limit: 65536 registers_per_core_limit: 65536
        shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        device_memory_size: 84978434048 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
    }
"""
ALWAYS_FLOAT64 = {"advance"}  # It draws its random bits 64 at a time, and no user's trace can call it.


def papers_model(data):
    X, Y = data
    model = jbgp.fit(X, Y, ar_order=1, persistent=True, rank=38, method="laplace")
    posterior = jbgp.sample_posterior(model, 0)
    jbgp.predict(model, X_NEW, posterior=posterior).interval()
    jbgp.emulate(model, X_NEW, 0, 10, posterior=posterior)
    jbgp.condition(model, {"variance": 2.0})
    jbgp.refit(model)


def exact_model(data):
    X, Y = data
    model = jbgp.fit(X, Y, ar_order=1)
    jbgp.sample_posterior(model, 0)
    jbgp.predict_curve(model, X_NEW).interval()
    jbgp.calibrate(model, X[:, 1], Y, [0], starts=1)


def binary_emulator(data):
    model = jbgp.fit_emulator(*data)
    str(model.summary())
    jbgp.predict_curve(model, X_NEW).interval()
    jbgp.emulate(model, X_NEW, 0, 10)
    jbgp.log_likelihood(model, *data)
    jbgp.main_effects(model, num_values=2, num_samples=2)
    jbgp.next_inputs(model, 2)


def several_outputs(data):
    X, _ = data
    generator = np.random.default_rng(0)
    counts = make_population(generator, X)
    Y = {"size": counts, "mass": np.sqrt(counts + 1) * generator.lognormal(0, 0.4, counts.shape)}
    model = jbgp.fit_emulator(X, Y)
    jbgp.predict_curve(model, X_NEW, output="mass")
    reported = jbgp.Observation("negative_binomial", share=dist.Uniform(0.5, 1), total=2)
    field = np.where(np.arange(counts.shape[1]) % 2, 2 * counts[:1], np.nan)
    result = jbgp.calibrate(model, None, {"size": field}, [0, 1], observation=reported, key=0)
    jbgp.next_inputs(model, 2, calibration=result)


@pytest.fixture(scope="module")
def h100():
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
    return jax.sharding.SingleDeviceSharding(device)


def compile_for(sharding, function, settings, arrays, x64):
    """A concrete call has our options. For a user's own `jit`, the manual gives the same one as a flag."""

    def like(leaf):
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding)

    options = programs.compiler_options(function, "gpu")
    with jax.enable_x64(x64), precision.numerics():
        jitted = jax.jit(functools.partial(function, **settings), out_shardings=sharding, compiler_options=options)
        return jitted.lower(*jax.tree.map(like, arrays)).compile()


@pytest.mark.parametrize("job", [papers_model, exact_model, binary_emulator, several_outputs])
def test_every_program_compiles_in_both_precisions(job, data, h100, monkeypatch, request):
    seen = {}

    def watch(function, arrays, settings):
        seen[function.__name__] = function, settings, arrays

    with monkeypatch.context() as patch:
        watch_programs(patch, watch)
        job(data)
    assert "evaluate" in seen
    request.getfixturevalue("optimised")  # Only now, since the job above ran just to collect its programs.
    for name, program in seen.items():
        for x64 in (True,) if name in ALWAYS_FLOAT64 else (True, False):
            text = compile_for(h100, *program, x64).as_text()
            assert 'target="lapack' not in text and "python_cpu_callback" not in text, name
