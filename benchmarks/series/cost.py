"""The time and memory of fits with a series effect. Each row is measured in a process of its own."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from benchmarks.series.memory import simulate
from benchmarks.speed.worker import measure, timed
from jbgp.simulators import gp_study

RANDOM_INTERCEPTS = {"series_effect": True, "fixed": {"variance": 0}, "method": "laplace"}

_CASE_STUDY = {
    "Z₀ and Z_t": {"persistent": True},
    "Z₀, no Z_t": {"persistent": True, "fixed": {"variance": 0}},
}


def _ratio(first: Callable[[], jbgp.Model], second: Callable[[], jbgp.Model]) -> Row:
    """Of the medians of five compiled fits each, interleaved."""
    iterations = [fit().iterations for fit in (first, second)]
    seconds = np.median([[timed(fit)[0] for fit in (first, second)] for _ in range(5)], axis=0)
    each = " and ".join(f"{time:.2f} s in {count} iterations" for time, count in zip(seconds, iterations, strict=True))
    return {"text": f"{seconds[0] / seconds[1]:.2f}: {each}"}


def beside_the_paper(folder: str) -> Row:
    study = gp_study(0, 200)
    X, Y, visit = jbgp.from_long(pd.read_csv(Path(folder) / "toenail.csv"), inputs=["terbinafine"], covariates=["time"])
    ours = functools.partial(jbgp.fit, X, Y, covariates=visit, **RANDOM_INTERCEPTS)
    return _ratio(ours, functools.partial(jbgp.fit, study.X, study.Y, ar_order=1))


def _series(inputs: int, replicates: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(5)
    X = generator.random((inputs, 6))
    return X, simulate(generator, np.tile(np.sin(4 * X[:, :1]) + X[:, 1:2] - 1.5, replicates), steps, 1.0)


def tenfold(inputs: list[int], replicates: list[int], steps: int, persistent: bool) -> Row:
    data = (_series(*sizes, steps) for sizes in zip(inputs, replicates, strict=True))
    return _ratio(*(functools.partial(jbgp.fit, *own, 1, persistent=persistent, **RANDOM_INTERCEPTS) for own in data))


def case_study(options: str, replicates: int) -> Row:
    X, Y = _series(60, replicates, 100)
    seconds, model = timed(lambda: jbgp.fit(X, Y, ar_order=1, series_effect=True, **_CASE_STUDY[options]))
    return {"seconds": seconds, "converged": model.converged}


def tasks(settings: Settings) -> list[Row]:
    few, more = settings.size(50), settings.size(2000)
    found = {
        "toenail ÷ the paper's model at n = 200": ("beside_the_paper", {"folder": settings.data}),
        f"{10 * more:,} ÷ {more:,} series of 20 steps, no GP": (
            "tenfold",
            {"inputs": [10 * more, more], "replicates": [1, 1], "steps": 20, "persistent": False},
        ),
        f"{few} ÷ {few // 10} replicates at 60 inputs, 100 steps, Z₀, no Z_t": (
            "tenfold",
            {"inputs": [60, 60], "replicates": [few, few // 10], "steps": 100, "persistent": True},
        ),
    }
    for name in _CASE_STUDY:
        found[f"{few} replicates at 60 inputs, 100 steps, {name}"] = "case_study", {"options": name, "replicates": few}
    rows = [{"work": work, "case": case, "arguments": arguments} for work, (case, arguments) in found.items()]
    return rows if settings.data else rows[1:]


def run(work: str, case: str, arguments: Row) -> Row:
    return measure(f"series.cost.{case}", **arguments)


def report(rows: list[Row]) -> dict[str, str]:
    def cost(row: Row) -> str:
        ending = "" if row.get("converged") else ", not converged"
        return row.get("text") or f"{row['peak_gib']:.1f} GiB; {row['seconds']:.0f} s with compiling{ending}"

    return {"series-cost": markdown(["fit", "cost"], [[row["work"], cost(row)] for row in rows])}
