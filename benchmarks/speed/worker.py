"""Run one measurement in a process of its own, so that first calls and peak memory are its alone."""

import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def measure(
    case: str,
    cap: float | None = None,
    env: dict[str, str] | None = None,
    python: str = sys.executable,
    **arguments: Any,
) -> dict[str, Any]:
    """The result of `module.function(**arguments)`. A run that outlasts `cap` seconds is ended."""
    print(f"{case} {arguments}", file=sys.stderr, flush=True)
    command = [python, "-m", __name__, case, json.dumps(arguments)]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=cap, check=True, env=env)
    except subprocess.TimeoutExpired:
        return {"capped": True, "seconds": cap}
    return json.loads(done.stdout.splitlines()[-1])


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_gib() -> float:
    """Give this process's peak memory. On Linux, `ru_maxrss` could inherit the parent's."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**30
    if sys.platform == "linux":
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
    import resource  # Windows lacks it.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


if __name__ == "__main__":
    module, _, name = sys.argv[1].rpartition(".")
    module = f"benchmarks.{module}" if "." in module else f"benchmarks.speed.{module}"
    result = getattr(importlib.import_module(module), name)(**json.loads(sys.argv[2]))
    print("\n" + json.dumps(result | {"peak_gib": peak_gib()}))
