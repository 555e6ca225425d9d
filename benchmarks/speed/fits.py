"""Whole fits. Each library is imported inside its own clock."""

import sys
import time
from typing import Any

import numpy as np

from benchmarks.peers import APPROXIMATIONS, GPBoost
from benchmarks.simulators import rivals
from benchmarks.speed.worker import timed

_TRUTH = np.array([0.5, -3, 2, -2, 1, 0.5, 0.8]), np.sqrt([1.0, 0.5, 1.0, 1.5, 2.0, 2.5])


def _rmspe(data: Any, p: np.ndarray) -> float:
    return float(np.sqrt(np.mean((p - data["p_test" if "p_test" in data else "curve"]) ** 2)))


def jbgp_fit(path: str, repeats: int = 5, **options: Any) -> dict[str, Any]:
    data, start = dict(np.load(path)), time.perf_counter()
    import jbgp

    def fit() -> Any:
        return jbgp.fit(data["X"], data["Y"], ar_order=1, **options)

    first, model = timed(fit)
    with_import = time.perf_counter() - start
    return {
        "first": first,
        "with_import": with_import,
        "seconds": float(np.median([timed(fit)[0] for _ in range(repeats)])) if repeats else first,
        "rmspe": _rmspe(data, jbgp.predict(model, data["X_test"], None if "curve" in data else data["Y_test"]).mean),
        "log_likelihood": model.log_likelihood,
        "iterations": model.iterations,
        "rank": model.rank,
    }


def gpboost_fit(path: str, approximation: str = "exact") -> dict[str, Any]:
    data, start = dict(np.load(path)), time.perf_counter()
    import gpboost  # noqa: F401

    seconds, peer = timed(lambda: GPBoost(data["X"], data["Y"], approximation).fit())
    return {
        "seconds": seconds,
        "with_import": time.perf_counter() - start,
        "rmspe": _rmspe(data, peer.predict(data["X_test"], data["Y_test"])),
        "log_likelihood": peer.log_likelihood,
    }


def gpboost_over_time(path: str, approximation: str) -> dict[str, Any]:
    """Its GP on (x, t, lag), scored on a simulator's curves. Only the fit is timed."""
    import gpboost  # noqa: F401

    data, times = dict(np.load(path)), []

    def learn(*rows: np.ndarray) -> rivals.Predictor:
        seconds, predictor = timed(lambda: rivals.gpboost_gp(*rows, **APPROXIMATIONS[approximation]))
        times.append(seconds)
        return predictor

    after = rivals.transitions(learn, data["X"], data["Y"], data["X_test"], {})
    return {"seconds": times[0], "rmspe": _rmspe(data, rivals.curve_of(after, 0))}


def first_use(path: str, source: str | None = None) -> dict[str, Any]:
    """Fit, predict and sample once each, with this checkout or with the package in `source`."""
    sys.path[:0] = [source] if source else []
    import jbgp

    def work() -> None:
        model = jbgp.fit(data["X"], data["Y"], ar_order=1)
        jbgp.predict(model, data["X_test"], data["Y_test"])
        jbgp.sample_posterior(model, 0)

    data = dict(np.load(path))
    return {"seconds": timed(work)[0]}


def gpboost_given_truth(path: str, approximation: str) -> dict[str, Any]:
    """GPBoost's accuracy where its fit does not finish: it is handed the true parameters."""
    data = dict(np.load(path))
    peer = GPBoost(data["X"], data["Y"], approximation)
    return {"rmspe": _rmspe(data, peer.predict(data["X_test"], data["Y_test"], _TRUTH))}
