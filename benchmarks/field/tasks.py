"""The stored tasks, and the score. Series have their outputs along a last axis, unless a task has only its first."""

import dataclasses
import functools
import runpy
from pathlib import Path
from typing import Any

import numpy as np

import jbgp
from benchmarks.reproduce.common import Row, Settings

NAMES = ("seir", "hares")
"""The tasks whose first output alone serves the studies of noise, forecasts, waves and cost."""

COLUMNS = [
    *({"name": name, "kind": kind} for name in (*NAMES, "lake") for kind in ("exact", "noisy")),
    {"name": "eyam", "kind": "exact"},
]
DESIGNS = 3
SERIES = 40
OBSERVED_AS: dict[str, dict[str, Any]] = {
    "seir": {"noise": "negative_binomial", "share": 0.3, "size": 20, "total": 7},
    "hares": {"noise": "poisson", "share": 0.2},
    "lake": {"noise": "normal", "sd": 0.1},
}


@dataclasses.dataclass(frozen=True)
class Task:
    """Three designs and their runs, and 40 field series whose parameters are the `truth`."""

    box: np.ndarray
    X: np.ndarray  # (designs, runs, inputs)
    Y: np.ndarray  # (designs, runs, steps)
    truth: np.ndarray
    fields: dict[str, np.ndarray]  # (series, steps), of each kind
    simulator: dict[str, Any]
    outputs: list[str] | None

    def named(self, Y: np.ndarray) -> Any:
        """Give series as jbgp takes them."""
        return Y if self.outputs is None else dict(zip(self.outputs, np.moveaxis(Y, -1, 0), strict=True))

    def unit(self, X: np.ndarray) -> np.ndarray:
        """Scale the box to [0, 1]."""
        return (X - self.box[:, 0]) / np.ptp(self.box, axis=1)

    def simulate(self, X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        Y = self.simulator["simulate"](X, generator)
        return Y if self.outputs else Y[..., 0]

    def observe(self, Y: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Observe runs as the noisy field was, and give only the cells that are seen."""
        return self.simulator["observe"](Y).rvs(random_state=generator)

    def score(self, unit_draws: np.ndarray, series: int) -> Row:
        """Give the CRPS of draws in the unit box, and the share of their central 95% intervals that cover."""
        truth = self.unit(self.truth[series])
        ordered = np.sort(unit_draws, axis=0)
        count = len(ordered)
        half_spread = (2 * np.arange(count) + 1 - count) @ ordered / count**2
        lower, upper = np.quantile(ordered, [0.025, 0.975], axis=0)
        return {
            "crps": float(np.mean(np.abs(ordered - truth).mean(axis=0) - half_spread)),
            "covered": float(np.mean((lower <= truth) & (truth <= upper))),
        }

    def score_result(self, result: jbgp.Calibration, series: int) -> Row:
        found = self.score(self.unit(result.draws.reshape(-1, len(self.box))), series)
        return found | {"misfit": float(result.misfit), "converged": bool(result.converged)}


@functools.cache
def read_task(folder: str, name: str, joint: bool = True) -> Task:
    kept = slice(None) if joint else 0
    stored = np.load(Path(folder) / f"{name}.npz")
    return Task(
        box=np.column_stack([stored["low"], stored["high"]]),
        X=stored["X"],
        Y=1.0 * stored["Y"][..., kept],
        truth=stored["truth"],
        fields={kind: 1.0 * stored[kind][..., kept] for kind in ("exact", "noisy") if kind in stored},
        simulator=runpy.run_path(str(Path(folder) / "simulators.py"))["TASKS"][name],
        outputs=stored["outputs"].tolist() if joint else None,
    )


@functools.cache
def emulator(folder: str, name: str, design: int, joint: bool = True) -> jbgp.Model:
    task = read_task(folder, name, joint)
    return jbgp.fit_emulator(task.X[design], task.named(task.Y[design]), box=task.box)


def calibrate(model: jbgp.Model, series: np.ndarray, **options: Any) -> jbgp.Calibration:
    """Calibrate every input to one series."""
    field = series[None] if model.outputs is None else dict(zip(model.outputs, series.T[:, None], strict=True))
    return jbgp.calibrate(model, None, field, list(model.input_names), **options)


def each_series_once(settings: Settings, count: int = SERIES) -> list[Row]:
    """List so many first field series of every task. The designs take turns."""
    return [
        {"folder": settings.data, "name": name, "design": series % DESIGNS, "series": series}
        for name in (NAMES if settings.data else ())
        for series in settings.seeds(count)
    ]


def mean_of(rows: list[Row], name: str, form: str = ".3f") -> str:
    return format(np.mean([row[name] for row in rows]), form)
