"""Calibration of one input of each simulator, from a plain fit and from `fit_emulator`, over fresh designs."""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from benchmarks.simulators.engines import EVERY_SIMULATOR
from benchmarks.simulators.runs import Runs, training_runs

HIDDEN = {"queue": 1, "SIR": 1, "CartPole": 0, "wave": 0, "README": 1}
FITS = {
    "`fit(X, Y)`": jbgp.fit,
    "`fit(X, Y, ar_order=1)`": lambda X, Y: jbgp.fit(X, Y, ar_order=1),
    "`fit_emulator(X, Y)`": jbgp.fit_emulator,
}
FIELD_RUNS = 20


def tasks(settings: Settings) -> list[Row]:
    sizes = {"runs": settings.size(120), "problems": settings.size(10)}
    return [{"simulator": name, "seed": seed, **sizes} for name in HIDDEN for seed in settings.seeds(6)]


def calibrations(model: jbgp.Model, runs: Runs) -> Row:
    """The root mean square error as a share of the range, and how many intervals cover."""
    hidden, errors, covered = int(runs["hidden"]), [], 0
    for X, Y in zip(runs["X_field"], runs["Y_field"], strict=True):
        result = jbgp.calibrate(model, np.delete(X, hidden, axis=1), Y, [hidden])
        (lower,), (upper,) = result.interval()
        errors.append((result.estimate[0] - X[0, hidden]) / np.ptp(runs["X"][:, hidden]))
        covered += bool(lower <= X[0, hidden] <= upper)
    return {"calibration": float(np.sqrt(np.mean(np.square(errors)))), "covered": covered, "problems": len(errors)}


def run(simulator: str, seed: int, runs: int, problems: int) -> Row:
    generator = np.random.default_rng([3, seed])
    engine = EVERY_SIMULATOR[simulator]
    box = np.array(engine.box)
    shares = generator.random((problems, FIELD_RUNS, len(box)))
    shares[..., HIDDEN[simulator]] = np.linspace(0.15, 0.85, problems)[:, None]
    X = box[:, 0] + shares * np.ptp(box, axis=1)
    Y = engine.run(X.reshape(-1, len(box)), generator).reshape(problems, FIELD_RUNS, -1)
    data = training_runs(simulator, seed, runs) | {"X_field": X, "Y_field": Y, "hidden": np.array(HIDDEN[simulator])}
    return {name: calibrations(fit(data["X"], data["Y"]), data) for name, fit in FITS.items()}


def report(rows: list[Row]) -> dict[str, str]:
    def cell(simulator: str, fit: str) -> str:
        own = [row[fit] for row in select(rows, simulator=simulator)]
        covered = f"{column(own, 'covered').sum():.0f} of {column(own, 'problems').sum():.0f}"
        return f"{with_error(column(own, 'calibration'))} / {covered}"

    table = [[simulator, *(cell(simulator, fit) for fit in FITS)] for simulator in HIDDEN]
    return {"simulator-calibration": markdown(["simulator", *FITS], table)}
