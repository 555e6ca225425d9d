"""The script of release 0.3.0's README, from its import to a calibrated parameter, in a new process."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.report import environment, in_one_line, markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.speed.worker import measure
from benchmarks.waiting.common import WITH_BYTECODE, source_of, targets
from jbgp._demonstration import outbreak_counts

_KINDS = ("binary", "counts")


def tasks(settings: Settings) -> list[Row]:
    return [{"kind": kind, "seed": seed} for seed in settings.seeds(2) for kind in _KINDS]


def _save_runs(path: str, kind: str, seed: int) -> None:
    """Simulate beforehand, since the timed process must not import jbgp until its clock has started."""
    generator = np.random.default_rng(seed)
    X = generator.uniform((0.4, 0.1), (1.0, 0.3), (150, 2))
    contact = generator.uniform(0.4, 1.0, 30)
    Y, _ = outbreak_counts(generator, *X.T)
    field, _ = outbreak_counts(generator, contact, 0.17)
    if kind == "binary":
        Y = Y > 20
        field = field > 20
    np.savez(path, X=X, Y=Y, contact=contact, field=field)


def run(kind: str, seed: int) -> Row:
    """The versions take turns, so that a machine whose speed drifts favours neither."""

    def script(version: str, env: dict[str, str]) -> Row:
        measure("waiting.work.imports", env=env, modules=["scipy.stats"], source=source_of(version))
        return measure("waiting.work.first_script", env=env, path=path, source=source_of(version))

    with tempfile.TemporaryDirectory() as scratch:
        path = str(Path(scratch) / "runs.npz")
        _save_runs(path, kind, seed)
        found = {"release": script("0.3.0", WITH_BYTECODE)["seconds"]} | script("now", WITH_BYTECODE)
        cache = str(Path(scratch) / "cache")
        env = WITH_BYTECODE | {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        script("now", env)
        return found | {"cached": script("now", env)["seconds"]}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    ratios = []
    for kind in _KINDS:
        release, now, cached, programs = (
            column(select(rows, kind=kind), name).mean() for name in ("release", "seconds", "cached", "programs")
        )
        table.append([kind, f"{now:.1f}", f"{cached:.1f}", f"{programs:.0f}"])
        ratios.append((f"a first script ÷ that of release 0.3.0, {kind}", now / release, 0.5))
    return {
        "waiting-environment": in_one_line(environment()),
        "waiting-script": markdown(["series", "seconds", "with the cache", "programs"], table),
        "waiting-script-targets": targets(ratios),
    }
