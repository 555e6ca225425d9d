"""Replicates, many predictions and many fits."""

from typing import Any

import jax
import numpy as np

import jbgp
from benchmarks.speed.worker import peak_gib, timed
from jbgp.simulators import gp_study


def replicates(steps: int) -> dict[str, Any]:
    """The case study's size. Replicates are drawn from one fitted model, at the same 60 inputs."""
    study = gp_study(0, 60, steps)
    source = jbgp.fit(study.X, study.Y, ar_order=1)
    series = jbgp.emulate(source, np.repeat(study.X, 50, axis=0), 1, num_draws=1).y.reshape(60, 50, steps)
    result = {}
    for label, Y in (("one", series[:, :1]), ("fifty", series)):
        result[label] = float(np.median([timed(lambda Y=Y: jbgp.fit(study.X, Y, ar_order=1))[0] for _ in range(8)][1:]))
    return result


def prediction(inputs: int) -> dict[str, Any]:
    """Means and variances without a history, which is the dearer case."""
    study = gp_study(0)
    model, X = jbgp.fit(study.X, study.Y, ar_order=1), np.random.default_rng(0).random((inputs, 5))
    jbgp.predict(model, X[: inputs // 10])
    return {
        "rank": model.rank or len(study.X),
        "tenth": timed(lambda: jbgp.predict(model, X[: inputs // 10]))[0],
        "all": timed(lambda: jbgp.predict(model, X))[0],
    }


def many_fits(fits: int, n: int) -> dict[str, Any]:
    compilations, peaks, studies = [], [], [gp_study(seed, n) for seed in range(fits)]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(len(peaks)) if event.endswith("backend_compile_duration") else None
    )
    for study in studies:
        jbgp.fit(study.X, study.Y, ar_order=1)
        peaks.append(peak_gib())
    return {"recompilations": sum(index > 0 for index in compilations), "growth": peaks[-1] / peaks[fits // 10]}


def one_more_run(n: int) -> dict[str, Any]:
    """A first fit, and then ten that each have one run more."""
    study = gp_study(0, n + 10)
    seconds = [timed(lambda k=k: jbgp.fit(study.X[:k], study.Y[:k], ar_order=1))[0] for k in range(n, n + 11)]
    return {"first": seconds[0], "ten": sum(seconds[1:])}


def over_sizes(sizes: list[int]) -> dict[str, Any]:
    """Compiled fits to the first runs of one study, timed in turn so that a slow spell falls on all alike."""
    study = gp_study(0, max(sizes))

    def fit(n: int) -> tuple[float, int | None]:
        seconds, model = timed(lambda: jbgp.fit(study.X[:n], study.Y[:n], ar_order=1))
        return seconds, model.rank

    ranks = [fit(n)[1] for n in sizes]
    return {"n": sizes, "rank": ranks, "seconds": np.median([[fit(n)[0] for n in sizes] for _ in range(5)], 0).tolist()}
