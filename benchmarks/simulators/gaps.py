"""Calibration to field series with gaps, and what the gradient of their likelihood costs."""

import statistics
import time
import timeit

import jax
import numpy as np

import jbgp
from benchmarks.counts.runs import BOX
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from jbgp._demonstration import outbreak_counts

KINDS = ("counts", "binary")
_DAY = np.arange(30)
SEEN = {
    "every day": _DAY >= 0,
    "all but the middle half": (_DAY < 7) | (_DAY >= 22),
    "the last third": _DAY >= 20,
    "one day in seven": _DAY % 7 == 6,
}
_RUNS = 100
_FIELD_RUNS = 8
_SCORED_RUNS = 96
_THRESHOLD = 20


def tasks(settings: Settings) -> list[Row]:
    """A task without problems times the gradient."""
    work = [*((design, settings.size(25)) for design in settings.seeds(4)), (0, 0)]
    return [{"kind": kind, "design": design, "problems": problems} for design, problems in work for kind in KINDS]


def _simulate(kind: str, X: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    ill = outbreak_counts(generator, *X.T)[0]
    return 1.0 * (ill if kind == "counts" else ill > _THRESHOLD)


def _calibration(model: jbgp.Model, X: np.ndarray, Y: np.ndarray) -> Row:
    """The second input is the unknown one."""
    start = time.perf_counter()
    result = jbgp.calibrate(model, X[:, 0], Y, [1], starts=2)
    (lower,), (upper,) = result.interval()
    return {
        "error": result.estimate[0] - X[0, 1],
        "width": upper - lower,
        "covered": bool(lower <= X[0, 1] <= upper),
        "seconds": time.perf_counter() - start,
    }


def _gradient_cost(model: jbgp.Model, X: np.ndarray, Y: np.ndarray) -> Row:
    """Both are compiled, in float64. The memory is the gradient's scratch space."""

    def value(X: jax.Array) -> jax.Array:
        return jbgp.log_likelihood(model, X, Y)

    def seconds(program: jax.stages.Compiled) -> float:
        return min(timeit.repeat(lambda: jax.block_until_ready(program(X)), number=1, repeat=3))

    with jax.enable_x64(True):
        of_value, of_gradient = (jax.jit(function).lower(X).compile() for function in (value, jax.grad(value)))
        scratch = of_gradient.memory_analysis().temp_size_in_bytes / 2**30
        return {"value": seconds(of_value), "gradient": seconds(of_gradient), "GiB": scratch}


def run(kind: str, design: int, problems: int) -> Row:
    generator = np.random.default_rng([4, design])
    X = jbgp.design.maximin_latin_hypercube(design, _RUNS, BOX)
    model = jbgp.fit_emulator(X, _simulate(kind, X, generator))
    found: Row = {name: [] for name in SEEN}
    for share in np.linspace(0.15, 0.85, problems):
        X = BOX[:, 0] + np.c_[generator.random(_FIELD_RUNS), np.full(_FIELD_RUNS, share)] * np.ptp(BOX, axis=1)
        Y = _simulate(kind, X, generator)
        for name, is_seen in SEEN.items():
            found[name].append(_calibration(model, X, np.where(is_seen, Y, np.nan)))
    if problems:
        return found
    X = jbgp.design.maximin_latin_hypercube(100, _SCORED_RUNS, BOX)
    Y = np.where(SEEN["all but the middle half"], _simulate(kind, X, generator), np.nan)
    return found | _gradient_cost(model, X, Y)


def report(rows: list[Row]) -> dict[str, str]:
    def coverage(kind: str, name: str) -> list[str]:
        found = [own for row in select(rows, kind=kind) for own in row[name]]
        return [
            f"{column(found, 'covered').sum():.0f} of {len(found)}",
            f"{column(found, 'error').mean():+.4f}",
            f"{column(found, 'width').mean():.3f}",
            f"{statistics.median(column(found, 'seconds')):.1f}",
        ]

    def cost(row: Row) -> list[str]:
        ratio = row["gradient"] / row["value"]
        return [row["kind"], f"{row['value']:.2f}", f"{row['gradient']:.2f}", f"{ratio:.1f}", f"{row['GiB']:.2f}"]

    return {
        "gap-coverage": markdown(
            ["series", "seen", "intervals cover", "mean error", "mean width", "seconds"],
            [[kind, name, *coverage(kind, name)] for kind in KINDS for name in SEEN],
        ),
        "gap-gradient": markdown(
            ["series", "value, s", "gradient, s", "ratio", "gradient's GiB"], map(cost, select(rows, problems=0))
        ),
    }
