"""The scripts that `first_script.py` times. Each imports its library itself, so that this counts in its time."""

import time
from typing import Any

import numpy as np


def ours(path: str, observation: dict[str, Any]) -> dict[str, Any]:
    stored = np.load(path)
    start = time.perf_counter()
    import jbgp

    cases, beds = np.moveaxis(stored["Y"], -1, 0)
    model = jbgp.fit_emulator(stored["X"], {"cases": cases, "beds": beds}, box=stored["box"])
    field = {"cases": stored["field"][None, :, 0]}
    jbgp.calibrate(model, None, field, [0, 1, 2], observation=jbgp.Observation(**observation), key=0)
    return {"seconds": time.perf_counter() - start}


def npe(path: str) -> dict[str, Any]:
    stored = np.load(path)
    start = time.perf_counter()
    from benchmarks.field import peers

    peers.npe(stored["X"], stored["series"], stored["field"][None], 0, density="mdn", count=10)
    return {"seconds": time.perf_counter() - start}
