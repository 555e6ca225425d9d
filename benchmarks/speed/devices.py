"""The same work on the CPU and on any accelerator, in one process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jbgp
from benchmarks.speed.worker import timed
from jbgp.simulators import gp_study


def _compiled(work: Callable[[], Any]) -> tuple[float, Any]:
    work()
    return timed(lambda: jax.block_until_ready(work()))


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
            found[device.device_kind] = _rates(n, batches)
    return {"devices": found}
