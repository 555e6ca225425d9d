"""The work that is timed, each piece in a process of its own.

jbgp is imported inside the functions, so that it can be the release's, and so that a script's time includes that.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.speed.worker import timed


def _import_jbgp(source: str | None) -> Any:
    """Import the package in the folder `source`, or else this checkout's."""
    sys.path[:0] = [source] if source else []
    import jbgp

    warnings.simplefilter("ignore", jbgp.JbgpWarning)
    return jbgp


def _read_runs(path: str, design: int, counts: bool = False) -> dict[str, Any]:
    """Read one design, the held-out inputs and the first calibration."""
    stored = np.load(path)
    hidden = int(stored["hidden"])

    def responses(values: np.ndarray) -> np.ndarray:
        return values if counts else (values > stored["threshold"]).astype(float)

    field = np.delete(stored["X_field"][0], hidden, axis=1), responses(stored["C_field"][0]), [hidden]
    return {"runs": (stored["X"][design], responses(stored["C"][design])), "new": stored["X_test"], "field": field}


def _fit(jbgp: Any, runs: tuple[np.ndarray, np.ndarray]) -> Any:
    """Make the fit that this version recommends for a simulator."""
    if hasattr(jbgp, "fit_emulator"):
        return jbgp.fit_emulator(*runs)
    return jbgp.fit(*runs, ar_order=1, evolving=True)


def _compiled_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Give the median time of some calls after the first."""
    work()
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def imports(source: str | None) -> dict[str, Any]:
    """Import all that a script may, which leaves its bytecode and warms the disk's cache."""
    _import_jbgp(source)
    import scipy.stats  # noqa: F401

    return {}


def first_script(path: str, design: int, counts: bool, source: str | None) -> dict[str, Any]:
    """Import, fit, print, draw a curve with its band, and calibrate."""
    data = _read_runs(path, design, counts)
    start = time.perf_counter()
    jbgp = _import_jbgp(source)
    model = _fit(jbgp, data["runs"])
    str(model.summary())
    jbgp.predict_curve(model, data["new"]).interval()
    str(jbgp.calibrate(model, *data["field"]))
    return {"seconds": time.perf_counter() - start, "python_version": ".".join(map(str, sys.version_info[:2]))}


def compiled_fit(path: str, design: int) -> dict[str, Any]:
    jbgp = _import_jbgp(None)
    runs = _read_runs(path, design)["runs"]
    return {"seconds": _compiled_seconds(lambda: _fit(jbgp, runs))}


def whole_analysis(path: str, design: int) -> dict[str, Any]:
    """Time a first fit, and go on to curves, paths and the check for the sake of the peak memory."""
    jbgp = _import_jbgp(None)
    data = _read_runs(path, design)
    seconds, model = timed(lambda: _fit(jbgp, data["runs"]))
    jbgp.predict_curve(model, data["new"]).interval()
    jbgp.emulate(model, data["new"], 0, 1000)
    jbgp.predictive_check(model, 0)
    return {"seconds": seconds}


def calls(path: str, source: str | None) -> dict[str, Any]:
    """Time the calls that follow a fit, and the paper's model."""
    jbgp = _import_jbgp(source)
    study = jbgp.simulators.gp_study(0, 200)
    data = _read_runs(path, 0)

    def paper() -> Any:
        return jbgp.fit(study.X, study.Y, ar_order=1)

    found = {"first paper": timed(paper)[0], "compiled paper": _compiled_seconds(paper, 15)}
    model = _fit(jbgp, data["runs"])
    return found | {
        "curve": _compiled_seconds(lambda: jbgp.predict_curve(model, data["new"]).interval()),
        "paths": _compiled_seconds(lambda: jbgp.emulate(model, data["new"], 0, 1000)),
        "sobol_indices": timed(lambda: jbgp.sobol_indices(model, 0))[0],
        "main_effects": timed(lambda: jbgp.main_effects(model))[0],
    }
