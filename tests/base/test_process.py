"""jbgp leaves the user's process as it found it, and survives what users do to theirs."""

import threading

import pytest
from support import run_script
from threadpoolctl import threadpool_info

from jbgp._base.threads import one_blas_thread


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.mark.quick
@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_calls_leave_the_blas_threads_as_they_were(first_to_leave):
    entered = [threading.Event(), threading.Event()]
    may_leave = [threading.Event(), threading.Event()]

    def work(index):
        with one_blas_thread():
            entered[index].set()
            may_leave[index].wait(30)

    before = blas_threads()
    if max(before) == 1:
        pytest.skip("BLAS has only one thread here, so there is no limit to lift")
    threads = [threading.Thread(target=work, args=(index,)) for index in (0, 1)]
    for thread, event in zip(threads, entered, strict=True):
        thread.start()
        event.wait(30)
    during = blas_threads()
    for index in (first_to_leave, 1 - first_to_leave):
        may_leave[index].set()
        threads[index].join()
    assert during != before
    assert blas_threads() == before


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
