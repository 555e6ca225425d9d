"""How often 95% intervals hold the truth, by each method, on the same data sets."""

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, accuracy, column, select, with_error
from benchmarks.reproduce.estimation import TRUTH
from jbgp.simulators import friedman_study, gp_study

CASES = {
    "GP study, n = 200, T = 20": (gp_study, 200, 20),
    "GP study, n = 40, T = 8": (gp_study, 40, 8),
    "Friedman, n = 300, T = 1": (friedman_study, 300, 1),
}
METHODS = ("bayes", "laplace", "pql")


def tasks(settings: Settings) -> list[Row]:
    cases = list(CASES)[1:2] if settings.quick else CASES
    return [
        {"case": case, "method": m, "seed": seed} for case in cases for m in METHODS for seed in settings.seeds(100)
    ]


def run(case: str, method: str, seed: int) -> Row:
    simulate, n, steps = CASES[case]
    study = simulate(seed, n, steps)
    model = jbgp.fit(study.X, study.Y, ar_order=int(steps > 1), method=method)
    covered = np.mean(np.abs(model.coef - TRUTH) <= 1.96 * model.stderr) if simulate is gp_study else np.nan
    return accuracy(model, study) | {
        "covered": float(covered),
        "on_limit": any("limit" in status for status in model.summary().parameters["status"]),
    }


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for case in dict.fromkeys(row["case"] for row in rows):
        ours = column(select(rows, case=case, method="bayes"), "rmspe")
        for method in METHODS:
            runs = select(rows, case=case, method=method)
            covered, errors = column(runs, "covered"), column(runs, "rmspe")
            table.append(
                [
                    case,
                    method,
                    with_error(column(runs, "held")),
                    "–" if np.isnan(covered).all() else with_error(covered),
                    f"{errors.mean():.4f}" + f" ({with_error(errors - ours, 4)} more)" * (method != "bayes"),
                    *(f"{column(runs, name).sum():.0f}" for name in ("on_limit", "converged")),
                ]
            )
    header = ["data", "method", "p held", "coefficients held", "RMSPE", "on a limit", "converged"]
    return {"few-intervals": markdown(header, table)}
