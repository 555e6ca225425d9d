"""jbgp leaves the user's process as it found it, and survives what users do to theirs."""

import types

import jax
import numpy as np
import pytest
from support import run_script

from jbgp._base import programs
from jbgp._base.pieces import in_pieces


@pytest.mark.quick
@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_calls_leave_the_blas_threads_as_they_were(first_to_leave):
    """The suite's own processes have one BLAS thread, so this needs another process."""
    script = """
        import sys, threading
        from threadpoolctl import threadpool_info
        from jbgp._base.threads import one_blas_thread

        entered = [threading.Event(), threading.Event()]
        may_leave = [threading.Event(), threading.Event()]

        def print_blas_threads():
            print([library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"])

        def work(index):
            with one_blas_thread():
                entered[index].set()
                may_leave[index].wait(30)

        print_blas_threads()
        threads = [threading.Thread(target=work, args=(index,)) for index in (0, 1)]
        for thread, event in zip(threads, entered, strict=True):
            thread.start()
            event.wait(30)
        print_blas_threads()
        first_to_leave = int(sys.argv[1])
        for index in (first_to_leave, 1 - first_to_leave):
            may_leave[index].set()
            threads[index].join()
        print_blas_threads()
    """
    before, during, after = run_script(script, str(first_to_leave), OPENBLAS_NUM_THREADS="2").splitlines()
    if "2" not in before:
        pytest.skip("BLAS has only one thread here, so there is no limit to lift")
    assert during != before
    assert after == before


@pytest.mark.slow
def test_every_call_survives_the_deletion_of_all_device_arrays():
    script = """
        import jax, numpy as np, jbgp, support

        X, Y = support.make_moving_data()
        model = jbgp.fit(X, Y, ar_order=1, evolving=True)
        posterior = jbgp.sample_posterior(model, 0)

        def results():
            drawn = jbgp.predict(model, X[:4], posterior=posterior)
            return jax.tree.map(np.array, [
                jbgp.predict(model, X[:4]).interval(),
                drawn.interval(),
                jbgp.predict_curve(model, X[:4]).interval(),
                jbgp.emulate(model, X[:4], 0, 5).y,
                jbgp.log_likelihood(model, X, Y),
                jbgp.condition(model, X=X, Y=Y, append=True).coef,
                jbgp.calibrate(model, X[:, 1], Y, [0]).estimate,
                jbgp.next_inputs(model),
                jbgp.fit(X, Y, ar_order=1).coef,
                jax.jit(lambda x: jbgp.predict(model, x).mean)(X[:4]),
            ])

        before = results()
        for array in jax.live_arrays():
            array.delete()
        jax.tree.map(np.testing.assert_array_equal, results(), before)
        print("same")
    """
    assert run_script(script).strip() == "same"


@pytest.mark.quick
def test_a_progress_bar_leaves_the_start_method_open_and_no_thread_behind():
    script = """
        import multiprocessing, threading
        from jbgp._base.progress import progress_bar

        with progress_bar(True, "Working", 2) as bar:
            bar.update()
        print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
    """
    assert run_script(script).split() == ["None", "1"]


@pytest.mark.quick
def test_every_piece_runs_under_the_callers_settings():
    def settings(_):
        is_guarded = jax.transfer_guard_host_to_device.value == "disallow"
        return np.array([[is_guarded, jax.debug_nans.value, jax.default_device.value is not None]])

    with jax.transfer_guard("disallow"), jax.debug_nans(True), jax.default_device(jax.devices()[0]):
        assert in_pieces(settings, 5, 1, "Working").all()
    assert not in_pieces(settings, 5, 1, "Working").any()


def test_the_compilers_options_follow_the_default_device(monkeypatch, optimised):
    assert "xla_backend_optimization_level" in dict(programs.outermost_jit(abs).options)
    accelerator = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: [accelerator if backend == "gpu" else None])
    with jax.default_device("gpu"):
        assert "xla_backend_optimization_level" not in dict(programs.outermost_jit(abs).options)
