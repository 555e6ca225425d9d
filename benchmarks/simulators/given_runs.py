"""Stored runs of the three third-party engines: scores, mixing, and 20 calibrations each.

A file has `X` and `Y`; the arrays of `runs.held_out_runs`; and `X_field` and `Y_field`, with one calibration along
their first axis, whose unknown is the column `hidden`.
"""

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from benchmarks.simulators.calibration import HIDDEN, OPTIONS, calibrations, fit
from benchmarks.simulators.comparison import score_model
from benchmarks.simulators.runs import stored_runs


def tasks(settings: Settings) -> list[Row]:
    names = HIDDEN if settings.data else ()
    return [{"simulator": n, "option": o, "folder": settings.data} for n in names for o in OPTIONS]


def run(simulator: str, option: str, folder: str) -> Row:
    runs = stored_runs(folder, simulator.lower())
    model = fit(simulator, option, runs)
    posterior = jbgp.sample_posterior(model, 0)
    mixing = {"ess": float(posterior.ess.min()), "rhat": float(posterior.rhat.max())}
    return score_model(model, runs) | calibrations(model, runs) | mixing


def report(rows: list[Row]) -> dict[str, str]:
    header = ["runs", "option", "curve error / log score", "band holds / width", "calibration error", "intervals cover"]
    table = [
        [
            row["simulator"],
            row["option"],
            f"{row['error']:.3f} / {row['score']:.4f}",
            f"{row['held']:.0%} / {row['width']:.2f}",
            f"{row['calibration']:.3f}",
            f"{row['covered']} of {row['problems']}",
            f"{row['ess']:.0f} / {row['rhat']:.3f}",
        ]
        for row in rows
    ]
    return {"given-runs": markdown([*header, "least ESS / largest R-hat"], table)}
