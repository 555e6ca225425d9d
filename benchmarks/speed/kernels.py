"""Single kernels, against the machine's own linear algebra."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jbgp
from benchmarks.speed.worker import timed
from jbgp._base.padding import padded_by_zeros
from jbgp._base.precision import float64
from jbgp._base.threads import one_blas_thread
from jbgp._model import read_model
from jbgp._search.bases import adapt_bases
from jbgp._search.starts import first_state
from jbgp._search.state import Search
from jbgp._search.stepper import Stepper
from jbgp._solvers.placement import Placement
from jbgp.simulators import gp_study


def _medians(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Interleaved, so that a slow spell of the machine falls on all alike.

    Each timed call follows an untimed one, which compiles and lets the other's worker threads go idle.
    """

    def second_call(function: Callable[[], Any]) -> float:
        jax.block_until_ready(function())
        return timed(lambda: jax.block_until_ready(function()))[0]

    return np.median([[second_call(function) for function in functions] for _ in range(repeats)], axis=0).tolist()


def peak() -> dict[str, Any]:
    with float64():
        matrix, product = jnp.ones((2000, 2000)), jax.jit(lambda a: a @ a)
        return {"gflops": 2 * 2000**3 / _medians(lambda: product(matrix))[0] / 1e9}


def _operations(n: int, rank: int | None, evolving: bool) -> float:
    """For each step, as the manual's cost model counts them."""
    if rank is None:
        return 4 / 3 * n**3
    return 6 * n * rank**2 if evolving else 4 * n * rank**2 + 4 / 3 * rank**3


def _search(study: Any, rank: int | None, evolving: bool) -> Search:
    fitted = read_model(jbgp.fit(study.X, study.Y, ar_order=1, fixed={"variance": 0}))
    fixed = (("theta", (0.5, 1, 1.5, 2, 2.5)), ("variance", 1.0))
    changes = {"effects": ("evolving",)} if evolving else {"fixed": fixed, "rank": rank or len(study.X)}
    return Search.of(
        Stepper(fitted.training, fitted.training.design, Placement(), lambda: None), fitted.spec.with_options(**changes)
    )


def iteration(n: int, steps: int, rank: int | None, evolving: bool = False) -> dict[str, Any]:
    """One whole iteration: the IWLS step, and the objective's value, gradient and information matrix.

    An `evolving` one has a surface of that rank, and no Z_t.
    """
    study = gp_study(0, n, steps)
    with float64():
        search = _search(study, rank, evolving)
        stepper = search.stepper
        state = first_state(search, search.layout.point(search.guesses.values[0]))
        weights = padded_by_zeros(search.training.weights(state.eta))
        model = search.family, state.values, stepper.locations, weights, search.budget
        anchors, _ = adapt_bases(state.anchors, *model, [rank])
        arguments = search.spec, search.ridge, anchors, state.point, 0 * state.point, state.warm
        jax.clear_caches()
        kernel, arrays, settings = stepper.prepare(*arguments)
        compile_seconds, compiled = timed(lambda: kernel.new_jit().lower(*arrays, **settings).compile())
        memory = compiled.memory_analysis()
        functions = [functools.partial(one_blas_thread()(stepper.evaluate), *arguments)]
        if rank is None:
            kernel = jnp.asarray(np.exp(-((study.X[:, None] - study.X) ** 2).sum(axis=-1)))

            @jax.jit
            def factorise(kernel: jax.Array, noise: jax.Array) -> jax.Array:
                cholesky = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
                return jax.lax.map(lambda row: jnp.diagonal(cholesky(kernel + jnp.diag(row))), noise)

            functions.append(functools.partial(factorise, kernel, jnp.full((steps, n), 5.0)))
        seconds, *cholesky = _medians(*functions)
    return {
        "seconds": seconds,
        "cholesky": cholesky[0] if cholesky else None,
        "compile": compile_seconds,
        "bytes": memory.temp_size_in_bytes + memory.output_size_in_bytes,
        "flops": steps * _operations(n, rank, evolving),
    }
