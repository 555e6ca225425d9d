"""Stored runs of four third-party engines that remember more than their last response.

A file has three designs in `X` and `C`, and the response is whether `C` exceeds the `threshold`. `Y_test` holds many
runs at each of `X_test`. `X_field` and `C_field` hold ten calibrations, whose unknown is the column `hidden`.
"""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators import comparison, emulators
from benchmarks.simulators.runs import SCORED_SERIES, Runs, stored_runs

STARTS = {"outbreak": 0, "prey": 1, "reactor": 0, "repair": 1}
DESIGNS = 3
_PATHS = 300


def tasks(settings: Settings) -> list[Row]:
    return [
        {"simulator": name, "method": method, "design": design, "folder": settings.data}
        for name in (STARTS if settings.data else ())
        for method in emulators.METHODS
        for design in settings.seeds(DESIGNS)
    ]


def read_design(simulator: str, design: int, folder: str) -> Runs:
    stored = stored_runs(folder, simulator)
    truth = stored["Y_test"].astype(float)
    return stored | {
        "X": stored["X"][design],
        "Y": (stored["C"][design] > stored["threshold"]).astype(float),
        "Y_field": stored["C_field"] > stored["threshold"],
        "Y_test": truth[:, :SCORED_SERIES],
        "every_Y_test": truth,
        "curve": truth.mean(axis=1),
        "replicates": np.array(truth.shape[1]),
    }


def _whole_paths(model: jbgp.Model, runs: Runs) -> Row:
    """Compare the chance of any 1 and the spread of the time at 1 with the truth's."""
    totals = jbgp.emulate(model, runs["X_test"], 0, _PATHS).y.sum(axis=2).T
    true_totals = runs["every_Y_test"].sum(axis=2)
    return {
        "any": float(np.mean(totals > 0) - np.mean(true_totals > 0)),
        "spread": float(totals.std(axis=1).mean() / true_totals.std(axis=1).mean()),
    }


def _calibrations(model: jbgp.Model, runs: Runs) -> Row:
    """The root mean square error as a share of the range, and how many intervals cover."""
    hidden = int(runs["hidden"])
    errors = []
    covered = 0
    for X, Y in zip(runs["X_field"], runs["Y_field"], strict=True):
        result = jbgp.calibrate(model, np.delete(X, hidden, axis=1), Y, [hidden])
        (lower,), (upper,) = result.interval()
        errors.append((result.estimate[0] - X[0, hidden]) / np.ptp(runs["X"][:, hidden]))
        covered += bool(lower <= X[0, hidden] <= upper)
    return {"calibration": float(np.sqrt(np.mean(np.square(errors)))), "covered": covered, "problems": len(errors)}


def run(simulator: str, method: str, design: int, folder: str) -> Row:
    runs = read_design(simulator, design, folder)
    facts = {"initial": STARTS[simulator]}
    if method not in emulators.OURS:
        return emulators.score(method, runs, facts)
    model = emulators.fit_ours(method, runs, facts)
    return comparison.score_model(model, runs) | _whole_paths(model, runs) | _calibrations(model, runs)


def _details(rows: list[Row]) -> list[str]:
    return [
        emulators.band(rows),
        f"{column(rows, 'any').mean():+.3f}",
        f"{column(rows, 'spread').mean():.2f}",
        f"{np.mean(column(rows, 'calibration') ** 2) ** 0.5:.3f}",
        f"{column(rows, 'covered').sum():.0f} of {column(rows, 'problems').sum():.0f}",
    ]


def report(rows: list[Row]) -> dict[str, str]:
    errors = [
        [name, *(comparison.error_and_score(select(rows, simulator=name, method=own)) for own in emulators.METHODS)]
        for name in STARTS
    ]
    details = [
        [name, method, *_details(select(rows, simulator=name, method=method))]
        for name in STARTS
        for method in emulators.OURS
    ]
    header = ["runs", "fit", "band holds / width", "bias of P(any 1)", "sd of the time at 1 ÷ truth"]
    return {
        "long-memory-errors": markdown(["runs", *emulators.METHODS], errors),
        "long-memory-details": markdown([*header, "calibration error", "intervals cover"], details),
    }
