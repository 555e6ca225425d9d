"""A first script on the outbreak's designs, from its import to a calibrated parameter, in a new process.

The variable NEWEST_PYTHON may name a second interpreter, which must have jbgp's dependencies.
"""

import os
import sys
import tempfile

from benchmarks.report import environment, in_one_line, markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators.runs import stored_path
from benchmarks.speed.worker import measure
from benchmarks.waiting.common import WITH_BYTECODE, source_of, targets

_CASES = {
    "release": "release 0.2.0",
    "binary": "`fit_emulator`",
    "counts": "with the counts",
    "cached": "binary, with the cache",
}


def tasks(settings: Settings) -> list[Row]:
    """The interpreters take turns, so that a machine whose speed drifts favours neither."""
    pythons = [sys.executable, os.environ.get("NEWEST_PYTHON")] if settings.data else []
    return [
        {"python": python, "design": design, "folder": settings.data}
        for design in settings.seeds(3)
        for python in filter(None, pythons)
    ]


def run(python: str, design: int, folder: str) -> Row:
    def script(case: str, env: dict[str, str]) -> Row:
        arguments = {"design": design, "counts": case == "counts", "source": source_of(case)}
        path = str(stored_path(folder, "outbreak"))
        return measure("waiting.work.first_script", env=env, python=python, path=path, **arguments)

    for version in ("release", "now"):
        measure("waiting.work.imports", env=WITH_BYTECODE, python=python, source=source_of(version))
    found = {case: script(case, WITH_BYTECODE) for case in ("release", "binary", "counts")}
    with tempfile.TemporaryDirectory() as cache:
        env = WITH_BYTECODE | {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        script("cached", env)
        found["cached"] = script("cached", env)
    return {case: own["seconds"] for case, own in found.items()} | {"version": found["binary"]["python_version"]}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    ratios = []
    for version in dict.fromkeys(row["version"] for row in rows):
        seconds = {case: column(select(rows, version=version), case).mean() for case in _CASES}
        table.append([version, *(f"{own:.1f}" for own in seconds.values())])
        ratios.append((f"first script ÷ the release's, Python {version}", seconds["binary"] / seconds["release"], 0.5))
        ratios.append(("the same with the counts", seconds["counts"] / seconds["release"], 1.0))
    return {
        "waiting-environment": in_one_line(environment()),
        "waiting-script": markdown(["Python", *_CASES.values()], table),
        "waiting-script-targets": targets(ratios),
    }
