"""The time of a Bayes fit over that of a Laplace fit, once both are compiled."""

import time

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators.runs import training_runs
from jbgp.simulators import friedman_study, gp_study

CASES = {
    "GP study, n = 40, T = 8": (lambda seed: vars(gp_study(seed, 40, 8)), {"ar_order": 1}),
    "GP study, n = 200, T = 20": (lambda seed: vars(gp_study(seed)), {"ar_order": 1}),
    "GP study, n = 500, T = 20": (lambda seed: vars(gp_study(seed, 500)), {"ar_order": 1}),
    "GP study, n = 2,000, T = 20": (lambda seed: vars(gp_study(seed, 2000)), {"ar_order": 1}),
    "Friedman, n = 300, T = 1": (lambda seed: vars(friedman_study(seed, 300, 1)), {}),
    "Friedman, n = 200, T = 20, persistent": (
        lambda seed: vars(friedman_study(seed)),
        {"ar_order": 1, "persistent": True},
    ),
    "wave, n = 120, T = 40, evolving": (
        lambda seed: training_runs("wave", seed, 120),
        {"ar_order": 1, "evolving": True},
    ),
}


def tasks(settings: Settings) -> list[Row]:
    return [
        {"case": case, "seed": seed}
        for case in list(CASES)[: 1 if settings.quick else None]
        for seed in settings.seeds(3)
    ]


def run(case: str, seed: int) -> Row:
    make, options = CASES[case]
    data, seconds = make(seed), {}
    for method in ("laplace", "bayes") * 2:  # The first of each compiles.
        start = time.perf_counter()
        jbgp.fit(data["X"], data["Y"], method=method, **options)
        seconds[method] = time.perf_counter() - start
    return seconds


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for case in dict.fromkeys(row["case"] for row in rows):
        ours, laplace = (column(select(rows, case=case), method) for method in ("bayes", "laplace"))
        table.append(
            [case, f"{np.median(ours):.2g}", f"{np.median(ours / laplace):.1f}", f"{np.max(ours / laplace):.1f}"]
        )
    return {"few-cost": markdown(["data", "seconds", "median ratio to Laplace", "largest ratio"], table)}
