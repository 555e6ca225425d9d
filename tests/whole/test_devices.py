"""The accelerator path, tested on the CPU: batches, transfers, and what is lowered for CUDA."""

import collections
import functools
import gc
import pickle
import re
import types
import weakref

import jax
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from support import X_NEW, make_data, make_population, make_wearing_data, run_script, watch_programs

import jbgp
from jbgp._base import devices, precision, ram
from jbgp._base.threads import one_blas_thread
from jbgp._model import read_model
from jbgp._prediction import chunks
from jbgp._solvers import placement


def lowered(function, platform, *arguments):
    """The custom calls of a function, each with the numbers of matrices that it takes at once."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    found = collections.defaultdict(set)
    for name, shape in re.findall(r"custom_call @(\w+)\(.*?: \(tensor<([\dx]*)", text):
        found[name].add(int(np.prod([int(size) for size in shape.split("x")[:-3]])))
    for shape in re.findall(r"stablehlo\.cholesky.*tensor<([\dx]*)", text):
        found["cusolver_potrf"].add(int(np.prod([int(size) for size in shape.split("x")[:-3]])))
    return found


def largest_batch(calls):
    return max(size for name, sizes in calls.items() if "potrf" in name for size in sizes)


@pytest.fixture
def kernels(monkeypatch):
    """Each kernel that a concrete call compiles, with the arguments of its first call."""
    seen = {}

    def watch(kernel, arrays, settings):
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
        seen.setdefault(kernel.__name__, (functools.partial(kernel, **settings), shapes))
        if seen.get("stop") == kernel.__name__:
            raise StopIteration

    watch_programs(monkeypatch, watch)
    return seen


@pytest.fixture
def accelerator(monkeypatch):
    """Work is sized as for a device with 60 GiB free, and still runs on the CPU."""
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 2**30})
    monkeypatch.setattr(ram, "default_device", lambda: device)


def for_cuda(kernel, shapes):
    with precision.float64():
        return lowered(kernel, "cuda", *shapes)


def test_batches_are_even_and_bounded(accelerator):
    assert [placement.batch_size(50, size) for size in (1e6, 1.6e8, 1e12)] == [50, 25, 1]


def test_an_accelerator_gets_few_large_chunks_with_the_same_results(model, request, monkeypatch):
    inputs = np.random.default_rng(0).random((10_000, 2))
    sizes = []
    in_pieces = chunks.in_pieces
    monkeypatch.setattr(chunks, "in_pieces", lambda *given: sizes.append(given[2]) or in_pieces(*given))
    expected = jbgp.predict(model, inputs).mean
    request.getfixturevalue("accelerator")
    assert_allclose(jbgp.predict(model, inputs).mean, expected, atol=1e-12)
    assert sizes == [256, 32 * 256]


@pytest.mark.slow
def test_a_large_fit_at_an_automatic_rank_is_batched_on_an_accelerator_alone(kernels, accelerator):
    kernels["stop"], generator = "evaluate", np.random.default_rng(0)
    with pytest.raises(StopIteration):
        jbgp.fit(generator.random((10_000, 2)), generator.integers(0, 2, (10_000, 20)))
    assert largest_batch(for_cuda(*kernels["evaluate"])) == 20
    with precision.float64():
        assert largest_batch(lowered(kernels["evaluate"][0], "cpu", *kernels["evaluate"][1])) == 1


@pytest.mark.slow
@pytest.mark.parametrize("function", [jbgp.condition, jbgp.refit])
def test_vmap_never_batches_a_factorisation_on_the_cpu(data, model, function):
    """Two batched LAPACK calls at once can deadlock."""

    def value(X, Y):
        return function(model, X=X, Y=Y).log_likelihood

    sets = [np.stack([part] * 3) for part in data]
    on_cpu = lowered(jax.vmap(jax.grad(value)), "cpu", *sets)
    assert {size for name, sizes in on_cpu.items() if "lapack" in name for size in sizes} == {1}
    assert largest_batch(lowered(jax.vmap(value), "cuda", *sets)) == 3 * 12


@pytest.mark.slow
def test_the_batched_path_gives_the_same_results():
    script = """
        import jax, jbgp, numpy as np, support
        from jbgp._solvers import placement

        def work():
            X, Y = support.make_data(steps=7)
            model = jbgp.fit(X, Y, ar_order=1, rank=30)
            many = jax.vmap(lambda v: jbgp.condition(model, {"variance": v}).coef)(np.array([1.0, 2.0]))
            return model.coef, model.theta, many, jbgp.sample_posterior(model, 0, num_warmup=0).p[:, :3]

        jax.config.update("jax_enable_x64", True)
        expected = work()
        jax.clear_caches()
        jax.lax.platform_dependent = lambda *arguments, cpu, default: default(*arguments)
        placement._BATCH_BYTES = 150_000  # four blocks, so that the second batch is not full
        print(max(np.abs(a - b).max() for a, b in zip(work(), expected)))
    """
    assert 0 < float(run_script(script)) < 1e-5


@pytest.mark.slow
def test_whole_calls_make_no_implicit_transfer_and_every_program_lowers_for_cuda(kernels, lasting_data, moving_data):
    X, Y = lasting_data
    with jax.transfer_guard("disallow"):
        model = jbgp.fit(X, Y, ar_order=1, persistent=True, rank=38, method="laplace")
        jbgp.predict(model, X_NEW, posterior=jbgp.sample_posterior(model, 0)).interval()
        jbgp.emulate(model, X_NEW, 0, 10), jbgp.log_likelihood(model, X, Y), jbgp.condition(model, {"variance": 2.0})
        jbgp.refit(model), jbgp.calibrate(model, X[:, 1], Y, [0], starts=1)
        moving = jbgp.fit(*moving_data, ar_order=1, evolving=True, method="bayes", box=(0, 1))
        jbgp.predict_curve(moving, X_NEW).interval()
    calls = {name: for_cuda(*kernel) for name, kernel in kernels.items()}
    assert len(calls) > 15 and not [call for found in calls.values() for call in found if not call.startswith("cu")]
    assert {largest_batch(calls[name]) for name in ("evaluate", "find_mode", "whiten", "estimate_again")} == {12}


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
def test_an_emulator_makes_no_implicit_transfer_lowers_for_cuda_and_batches_its_paths(kernels, monkeypatch, counts):
    X, Y = make_wearing_data()
    Y = make_population(np.random.default_rng(0), X) if counts else Y
    monkeypatch.setattr("jbgp._prediction.emulate._NUMBERS_AT_ONCE", 2**15)
    with jax.transfer_guard("disallow"):
        model = jbgp.refit(jbgp.fit_emulator(X[:-1], Y[:-1], box=(0, 1)), X[-1:], Y[-1:], append=True)
        jbgp.predict_curve(model, X_NEW).interval()
        assert jbgp.emulate(model, X_NEW[:3], 0, 100).y.shape[0] == 100
        jbgp.log_likelihood(model, X, Y)
        jbgp.main_effects(model, num_values=2, num_samples=2)
    calls = {name: for_cuda(*kernel) for name, kernel in kernels.items()}
    assert {"evaluate", "_emulate", "_typical_means", "_curve"} <= set(calls)
    assert not [call for found in calls.values() for call in found if not call.startswith("cu")]

    def loop_lengths(jaxpr):
        own = [equation.params["length"] for equation in jaxpr.eqns if equation.primitive.name == "scan"]
        inner = [value for equation in jaxpr.eqns for value in equation.params.values() if hasattr(value, "eqns")]
        return own + [length for part in inner for length in loop_lengths(part)]

    kernel, shapes = kernels["_emulate"]
    with precision.float64():
        assert max(loop_lengths(jax.make_jaxpr(kernel)(*shapes))) == model.steps < kernel.keywords["number"]


@pytest.fixture
def traffic(monkeypatch):
    """The bytes sent to the device and fetched from it. The guard refuses any other upload."""
    found = collections.Counter()

    def counting(name, kind):
        original = getattr(jax, name)

        def transfer(tree, *arguments, **options):
            found[name] += sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))
            return original(tree, *arguments, **options)

        monkeypatch.setattr(jax, name, transfer)

    counting("device_put", np.ndarray), counting("device_get", jax.Array)
    with jax.transfer_guard("disallow"):
        yield found


def test_a_model_is_sent_once_and_draws_are_reduced_on_the_device(model, posterior, traffic, monkeypatch):
    monkeypatch.setattr("jbgp._prediction.chunks._USUAL_ROWS", 8)  # Padded rows would hide the bytes of a small model.
    model, posterior = pickle.loads(pickle.dumps((model, posterior)))

    def work():
        traffic.clear()
        jbgp.predict(model, X_NEW), jbgp.predict(model, X_NEW, posterior=posterior).interval()
        jbgp.emulate(model, X_NEW, 0, 2)
        return traffic["device_put"], traffic["device_get"]

    blocks = read_model(model).approximation.reduction.nbytes
    first_sent, _ = work()
    assert first_sent > blocks + posterior.p.nbytes
    sent, fetched = work()
    assert 0 < sent < blocks / 10
    assert 0 < fetched < blocks / 10


def test_a_deferred_prediction_is_still_a_plain_value(model, posterior):
    found = jbgp.predict(model, X_NEW, posterior=posterior)
    with jax.enable_x64():
        expected = jax.jit(lambda x: jbgp.predict(model, x, posterior=posterior.thin(1)).quantile(0.1))(X_NEW)
    assert_allclose(pickle.loads(pickle.dumps(found)).quantile(0.1), expected, atol=1e-9)
    assert_allclose(jax.tree.map(lambda leaf: leaf[::-1], found).quantile(0.1), np.asarray(expected)[::-1], atol=1e-9)


def test_what_is_kept_on_the_device_goes_with_its_model(own_garbage):
    model = jbgp.fit(*make_data(), ar_order=1)
    jbgp.predict(model, X_NEW)
    emulator = devices._CACHES[read_model(model)]["emulator"]
    copy = weakref.ref(next(iter(devices._CACHES[emulator].values())))
    del emulator
    gc.collect()
    assert copy() is not None
    del model
    gc.collect()
    assert copy() is None


@pytest.mark.slow
def test_the_default_device_is_used():
    script = """
        import jax, jbgp, support
        from jbgp._base import precision, programs
        from jbgp._sampling import chains
        from jbgp._search import stepper

        def watching(*kernel, **options):
            def call(*arrays, **settings):
                used.update(leaf.device.id for leaf in jax.tree.leaves(arrays))
                result = programs.outermost_jit(*kernel, **options)(*arrays, **settings)
                used.update(leaf.device.id for leaf in jax.tree.leaves(result))
                return result
            return call

        precision.outermost_jit = chains.outermost_jit = stepper.outermost_jit = watching
        used, model = set(), None
        for device in jax.devices()[::-1]:
            with jax.default_device(device):
                model = model or jbgp.fit(*support.make_data(), ar_order=1)
                jbgp.predict(model, support.X_NEW, posterior=jbgp.sample_posterior(model, 0))
            print(*used)
            used.clear()
    """
    assert run_script(script, JAX_NUM_CPU_DEVICES="2").split() == ["1", "0"]


def test_blas_has_one_thread_in_a_fit_and_gets_its_own_back(data, monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    def interrupt(_):
        with one_blas_thread():  # as another thread's fit would
            pass
        raise KeyboardInterrupt(threads())

    monkeypatch.setattr("jbgp._fitting.estimate.find_estimates", interrupt)
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        with pytest.raises(KeyboardInterrupt) as caught:
            jbgp.fit(*data)
        assert caught.value.args[0] <= {1} and threads() == before
