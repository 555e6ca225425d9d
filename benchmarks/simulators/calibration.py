"""Calibration of one input of each third-party engine, over fresh training designs."""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from benchmarks.simulators.engines import SIMULATORS, STEPS
from benchmarks.simulators.runs import Runs, training_runs

HIDDEN = {"queue": 1, "SIR": 1, "CartPole": 0}
OPTIONS = ("evolving", "persistent")


def tasks(settings: Settings) -> list[Row]:
    sizes = {"runs": settings.size(120), "problems": settings.size(10)}
    return [
        {"simulator": name, "option": option, "seed": seed, **sizes}
        for seed in settings.seeds(4)
        for name in HIDDEN
        for option in OPTIONS
    ]


def fit(simulator: str, option: str, runs: Runs) -> jbgp.Model:
    facts = SIMULATORS[simulator].facts if option == "evolving" else {}
    return jbgp.fit(runs["X"], runs["Y"], ar_order=1, **{option: True}, **facts)


def calibrations(model: jbgp.Model, runs: Runs) -> Row:
    """The root mean square error as a share of the range, and how many intervals cover."""
    hidden, errors, covered = int(runs["hidden"]), [], 0
    for X, Y in zip(runs["X_field"], runs["Y_field"], strict=True):
        result = jbgp.calibrate(model, np.delete(X, hidden, axis=1), Y, [hidden])
        (lower,), (upper,) = result.interval()
        errors.append((result.estimate[0] - X[0, hidden]) / np.ptp(runs["X"][:, hidden]))
        covered += bool(lower <= X[0, hidden] <= upper)
    return {"calibration": float(np.sqrt(np.mean(np.square(errors)))), "covered": covered, "problems": len(errors)}


def run(simulator: str, option: str, seed: int, runs: int, problems: int) -> Row:
    generator, hidden, box = np.random.default_rng([3, seed]), HIDDEN[simulator], np.array(SIMULATORS[simulator].box)
    shares = generator.random((problems, 20, 3))
    shares[..., hidden] = np.linspace(0.15, 0.85, problems)[:, None]
    X = box[:, 0] + shares * np.ptp(box, axis=1)
    Y = SIMULATORS[simulator].run(X.reshape(-1, 3), generator).reshape(problems, -1, STEPS)
    data = training_runs(simulator, seed, runs) | {"X_field": X, "Y_field": Y, "hidden": np.array(hidden)}
    return calibrations(fit(simulator, option, data), data)


def report(rows: list[Row]) -> dict[str, str]:
    def cell(runs: list[Row]) -> str:
        covered = column(runs, "covered").sum() / column(runs, "problems").sum()
        return f"{with_error(column(runs, 'calibration'))} / {covered:.0%}"

    table = [[name, *(cell(select(rows, simulator=name, option=option)) for option in OPTIONS)] for name in HIDDEN]
    return {"simulator-calibration": markdown(["simulator", *OPTIONS], table)}
