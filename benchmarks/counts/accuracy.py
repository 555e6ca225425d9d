"""The CRPS of `fit_emulator`'s paths, beside principal components with GPs and the simulator itself."""

import time

import numpy as np

import jbgp
from benchmarks.counts import components
from benchmarks.counts.runs import OF_THE_README, STORED, Runs, crps_of_roots, read_runs
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings

_PATHS = 1000


def tasks(settings: Settings) -> list[Row]:
    names = OF_THE_README + (STORED if settings.data and not settings.quick else ())
    common = {"folder": settings.data, "size": settings.size(150)}
    return [{"name": name, "design": design} | common for design in settings.seeds(3) for name in names]


def _score(paths: np.ndarray, runs: Runs) -> Row:
    lower, upper = np.quantile(paths, [0.05, 0.95], axis=0, method="inverted_cdf")[:, :, None]
    return {
        "cells": crps_of_roots(paths, runs.held_out),
        "totals": crps_of_roots(paths.sum(axis=-1), runs.held_out.sum(axis=-1)),
        "held": float(np.mean((lower <= runs.held_out) & (runs.held_out <= upper))),
        "peak": float(paths.max() / runs.counts.max()),
    }


def _band_holds(model: jbgp.Model, runs: Runs) -> float:
    """The share of the true mean counts in the curve's 95% band, allowing for two standard errors of that truth."""
    many = runs.held_out.swapaxes(0, 1) if runs.more is None else runs.more
    slack = np.maximum(2 * many.std(axis=0) / np.sqrt(len(many)), 1 / len(many))
    lower, upper = jbgp.predict_curve(model, runs.X_test).interval()
    return float(np.mean((lower - slack <= many.mean(axis=0)) & (many.mean(axis=0) <= upper + slack)))


def run(name: str, design: int, folder: str | None, size: int) -> Row:
    runs = read_runs(name, design, folder, size)
    start = time.perf_counter()
    model = jbgp.fit_emulator(runs.X, runs.counts)
    seconds = time.perf_counter() - start
    return {
        "ours": _score(jbgp.emulate(model, runs.X_test, 0, _PATHS).y, runs),
        "components": _score(components.emulate(runs.X, runs.counts, runs.X_test, _PATHS), runs),
        "own": None if runs.more is None else _score(runs.more, runs),
        "band": _band_holds(model, runs),
        "seconds": seconds,
        "converged": model.converged,
    }


def report(rows: list[Row]) -> dict[str, str]:
    def pair(scores: Row | None) -> str:
        return "" if scores is None else f"{scores['cells']:.3f} / {scores['totals']:.3g}"

    table = [
        [
            f"{row['name']}, {row['design'] + 1}",
            pair(row["ours"]) + ("" if row["converged"] else ", not converged"),
            pair(row["components"]),
            pair(row["own"]),
            f"{row['ours']['held']:.1%}",
            f"{row['band']:.0%}",
            f"{row['ours']['peak']:.2f}",
        ]
        for row in sorted(rows, key=lambda row: (OF_THE_README + STORED).index(row["name"]))
    ]
    header = ["runs, design", "`fit_emulator`", "components with GPs", "the simulator"]
    return {"count-accuracy": markdown([*header, "90% intervals hold", "band holds", "highest path"], table)}
