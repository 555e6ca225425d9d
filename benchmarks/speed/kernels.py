"""Single kernels, against the machine's own linear algebra."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jbgp
from benchmarks.speed.worker import timed
from jbgp._base.precision import float64
from jbgp._fitting.model import read_model
from jbgp._iteration.iwls import Problem
from jbgp._iteration.logistic import logistic_regression
from jbgp._iteration.objective import evaluate
from jbgp._search.stepper import Stepper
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


def iteration(n: int, steps: int, rank: int | None) -> dict[str, Any]:
    """One whole iteration: the IWLS step, and REML's value, gradient and information matrix."""
    study = gp_study(0, n, steps)
    fixed = {"variance": 1.0, "theta": [0.5, 1, 1.5, 2, 2.5]}
    warnings.simplefilter("ignore", jbgp.RankWarning)  # Only the time matters here.
    model = jbgp.fit(study.X, study.Y, ar_order=1, fixed=fixed, rank=rank or n)
    fitted = read_model(model)
    training, design = fitted.training, fitted.training.design
    with float64():
        stepper, point = Stepper(training, design, fitted.options, None, lambda: None), fitted.layout.point({})
        warm, anchors = stepper.begin(logistic_regression(training.cells, design)), stepper.anchors(point, rank)[0]
        jax.clear_caches()
        arrays = (Problem(*stepper.blocks, 0.0), stepper.cells, anchors, point, 0 * point, warm)
        buffer = stepper.placement.zeros((steps, rank or n, rank or n))
        settings = {"family": fitted.options.family, "laplace": False, "placement": stepper.placement}
        compile_seconds, compiled = timed(lambda: evaluate.lower(*arrays, buffer, **settings).compile())
        memory = compiled.memory_analysis()
        functions = [functools.partial(stepper.evaluate, anchors, point, 0 * point, warm)]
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
        "flops": steps * (4 / 3 * n**3 if rank is None else 4 * n * rank**2 + 4 / 3 * rank**3),
    }
