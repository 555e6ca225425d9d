"""The time from the first import to a posterior for one noisy series of seir, in a new process, beside sbi's NPE."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.field.accuracy import OURS
from benchmarks.field.more_runs import SIZES
from benchmarks.field.peers import as_peers_see
from benchmarks.field.tasks import OBSERVED_AS, read_task
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from benchmarks.speed.worker import measure
from benchmarks.waiting.common import WITH_BYTECODE

NPE = "sbi's NPE"


def tasks(settings: Settings) -> list[Row]:
    cases = [(OURS, 200), *((NPE, runs) for runs in (200, *SIZES))] if settings.data else []
    return [{"folder": settings.data, "method": method, "runs": runs} for method, runs in cases]


def run(folder: str, method: str, runs: int) -> Row:
    """The runs are made beforehand, so the simulator's time does not count. An untimed import warms the disk."""
    task = read_task(folder, "seir")
    with tempfile.TemporaryDirectory() as scratch:
        path = str(Path(scratch) / "runs.npz")
        if method == OURS:
            np.savez(path, X=task.X[0], Y=task.Y[0], box=task.box, field=task.fields["noisy"][0])
            measure("waiting.work.imports", env=WITH_BYTECODE, modules=["numpyro", "scipy.optimize"])
            return measure("field.scripts.ours", env=WITH_BYTECODE, path=path, observation=OBSERVED_AS["seir"])
        generator = np.random.default_rng(runs)
        X = generator.uniform(*task.box.T, (runs, len(task.box)))
        X, series, fields = as_peers_see(task, "noisy", X, task.simulate(X, generator), runs)
        np.savez(path, X=X, series=series, field=fields[0])
        measure("waiting.work.imports", env=WITH_BYTECODE, modules=["sbi.inference", "benchmarks.field.peers"])
        return measure("field.scripts.npe", env=WITH_BYTECODE, path=path)


def report(rows: list[Row]) -> dict[str, str]:
    lines = [[row["method"], f"{row['runs']:,}", f"{row['seconds']:.0f}"] for row in rows]
    return {"field-first-script": markdown(["method", "runs", "seconds"], lines)}
