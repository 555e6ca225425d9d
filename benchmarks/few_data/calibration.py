"""Calibration from a Bayes emulator, before and after 30 more simulator runs."""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.calibration import errors, simulate
from benchmarks.reproduce.common import Row, Settings, column, with_error

STAGES = ("usual field data", "20 times the field data", "and 30 space-filling runs", "or 30 aimed runs")


def tasks(settings: Settings) -> list[Row]:
    return [{"seed": seed} for seed in settings.seeds(200)]


def run(seed: int) -> Row:
    generator = np.random.default_rng(seed)
    X, field = generator.random((80, 3)), generator.random((30, 3))
    field[:, 2:] = truth = generator.uniform(0.25, 0.75, 1)
    Y, usual, plenty = simulate(generator, X, 5), simulate(generator, field, 5), simulate(generator, field, 100)

    def fit(more: np.ndarray) -> jbgp.Model:
        runs = np.concatenate([X, more]), np.concatenate([Y, simulate(generator, more, 5)])
        return jbgp.fit(*runs, ar_order=1, persistent=True, method="bayes", box=(0, 1))

    model = fit(X[:0])
    results = [jbgp.calibrate(model, field[:, :2], Y_field, [2]) for Y_field in (usual, plenty)]
    for more in (jbgp.design.maximin_latin_hypercube(seed, 30, 3), jbgp.next_inputs(model, 30, calibration=results[1])):
        results.append(jbgp.calibrate(fit(more), field[:, :2], plenty, [2]))
    return {
        stage: errors(result, truth) | {"share": float(result.emulator_share[0])}
        for stage, result in zip(STAGES, results, strict=True)
    }


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for stage in STAGES:
        runs = [row[stage] for row in rows]
        squares = column(runs, "squared")
        error = f"{squares.mean() ** 0.5:.4f} ± {squares.std(ddof=1) / (2 * squares.sum() ** 0.5):.4f}"
        means = f"{column(runs, 'stderr').mean():.4f}", f"{column(runs, 'share').mean():.2f}"
        table.append([stage, error, *means, with_error(column(runs, "covered"))])
    return {
        "few-calibration": markdown(["", "RMS error", "mean stderr", "emulator's share", "95% intervals cover"], table)
    }
