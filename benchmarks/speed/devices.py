"""The same work on the CPU and on any accelerator, in one process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jbgp
from benchmarks.speed.worker import timed
from jbgp._demonstration import outbreak_counts
from jbgp.simulators import gp_study


def _compiled(work: Callable[[], Any]) -> tuple[float, Any]:
    work()
    return timed(lambda: jax.block_until_ready(work()))


def _emulator_rates(n: int) -> dict[str, float]:
    """These are on the README's outbreak, as a binary series and as counts."""
    generator = np.random.default_rng(0)
    X = generator.uniform((0.4, 0.1), (1.0, 0.3), (n, 2))
    ill, _ = outbreak_counts(generator, *X.T)
    rates = {}
    for name, Y in {"binary": ill > 20, "counts": ill}.items():
        seconds, model = _compiled(functools.partial(jbgp.fit_emulator, X, Y))
        rates[f"fit_emulator, {name}, n = {n}"] = 1 / seconds
        for function, arguments in {jbgp.predict_curve: (), jbgp.emulate: (0,)}.items():
            seconds, _ = _compiled(functools.partial(function, model, X[:30], *arguments))
            rates[f"{function.__name__}, {name}, 30 inputs"] = 1 / seconds
    return rates


def _rates(n: int, batches: list[int]) -> dict[str, float]:
    """The batches are a parametric bootstrap. Only the refits that converge count."""
    study = gp_study(0, n, n_test=10 * n)
    seconds, model = _compiled(lambda: jbgp.fit(study.X, study.Y, ar_order=1))
    rates = {
        f"fit, n = {n}": 1 / seconds,
        f"predict {10 * n:,} inputs": 1 / _compiled(lambda: jbgp.predict(model, study.X_test))[0],
        "sample_posterior": 1 / _compiled(lambda: jbgp.sample_posterior(model, 0))[0],
    }
    series = np.array(jbgp.emulate(model, study.X, 0, max(batches), steps=2 * model.steps).y[..., model.steps :])
    for x64, sizes in ((False, batches), (True, batches[-1:])):
        refit = jax.jit(jax.vmap(lambda model, Y: jbgp.refit(model, Y=Y).converged, (None, 0)))
        for size in sizes:
            with jax.enable_x64(x64):
                seconds, converged = _compiled(lambda size=size, refit=refit: refit(model, series[:size]))
            rates[f"refit, batches of {size}, float{64 if x64 else 32}"] = float(np.sum(converged)) / seconds
    return rates


def throughput(n: int, batches: list[int]) -> dict[str, Any]:
    """Calls a second, or for `refit` fits a second."""
    found = {}
    for device in dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]]):
        with jax.default_device(device):
            found[device.device_kind] = _rates(n, batches) | _emulator_rates(n)
    return {"devices": found}
