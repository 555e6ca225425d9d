"""The work that is timed, each piece in a process of its own.

jbgp is imported inside the functions, so that it can be the release's, and so that a script's time includes that.
"""

import importlib
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.speed.worker import timed


def _import_jbgp(source: str | None) -> Any:
    """Import the package in the folder `source`, or else this checkout's."""
    sys.path[:0] = [source] if source else []
    import jbgp

    warnings.simplefilter("ignore", jbgp.JbgpWarning)
    return jbgp


def _compiled_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Give the median time of some calls after the first."""
    work()
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def imports(modules: list[str], source: str | None = None) -> dict[str, Any]:
    """Import jbgp and all else that a script may, which leaves their bytecode and warms the disk's cache."""
    _import_jbgp(source)
    for name in modules:
        importlib.import_module(name)
    return {}


def first_script(path: str, source: str | None) -> dict[str, Any]:
    """Import, fit 150 runs, print, draw a curve with its band and three paths, and calibrate to 30 exact series."""
    stored = np.load(path)
    X, Y, contact, field = (stored[name] for name in ("X", "Y", "contact", "field"))

    start = time.perf_counter()
    jbgp = _import_jbgp(source)
    import jax

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    model = jbgp.fit_emulator(X, Y)
    str(model.summary())
    jbgp.predict_curve(model, [[0.7, 0.2]]).interval()
    jbgp.emulate(model, [[0.7, 0.2]], 0, 3)
    str(jbgp.calibrate(model, contact, field, [1]))
    return {"seconds": time.perf_counter() - start, "programs": sum("backend_compile" in own for own in events)}


def compiled_fit(path: str, design: int) -> dict[str, Any]:
    """Time a second fit. The host's share is all that is not spent within a compiled program."""
    jbgp = _import_jbgp(None)
    import jax

    from jbgp._base.programs import Compiled

    stored = np.load(path)
    runs = stored["X"][design], stored["C"][design] > stored["threshold"]
    jbgp.fit_emulator(*runs)
    in_programs = []
    call = Compiled.__call__

    def watched(*arguments: Any, **settings: Any) -> Any:
        seconds, result = timed(lambda: jax.block_until_ready(call(*arguments, **settings)))
        in_programs.append(seconds)
        return result

    with mock.patch.object(Compiled, "__call__", watched):
        seconds, _ = timed(lambda: jbgp.fit_emulator(*runs))
    return {"seconds": seconds, "on_host": 1 - sum(in_programs) / seconds}


def calls(seed: int, source: str | None) -> dict[str, Any]:
    """Time the paper's model on its GP study, and a persistent one on its Friedman study, at n = 200."""
    jbgp = _import_jbgp(source)
    plain = jbgp.simulators.gp_study(seed, 200)
    lasting = jbgp.simulators.friedman_study(seed, 200)
    return {
        "paper": _compiled_seconds(lambda: jbgp.fit(plain.X, plain.Y, ar_order=1), 9),
        "persistent": _compiled_seconds(lambda: jbgp.fit(lasting.X, lasting.Y, ar_order=1, persistent=True)),
    }
