"""Every method on every simulator, over fresh training designs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import jbgp
from benchmarks.report import RUNS, markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators import rivals
from benchmarks.simulators.engines import SIMULATORS
from benchmarks.simulators.runs import Runs, held_out_runs, training_runs

OURS = "jbgp"
METHODS = (OURS, *rivals.RIVALS)
DESIGNS = 4  # GPBoost takes minutes for each.


def sizes(settings: Settings) -> Row:
    return {"runs": settings.size(120), "held_out": settings.size(40), "replicates": 20 if settings.quick else 500}


def tasks(settings: Settings) -> list[Row]:
    return [
        {"simulator": simulator, "method": method, "seed": seed, **sizes(settings)}
        for method in METHODS
        for seed in settings.seeds(DESIGNS)
        for simulator in SIMULATORS
    ]


def scores(runs: Runs, curve: np.ndarray, one_step: np.ndarray) -> Row:
    return {
        "error": jbgp.rmspe(runs["curve"], np.clip(curve, 0, 1)),
        "score": jbgp.scores(runs["Y_test"], one_step)["logarithmic"],
    }


def score_model(model: jbgp.Model, runs: Runs) -> Row:
    """A band holds a cell if it comes within two standard errors of the truth's estimate, or within one replicate."""
    curve, truth, replicates = jbgp.predict_curve(model, runs["X_test"]), runs["curve"], runs["replicates"]
    one_step = np.stack([jbgp.predict(model, runs["X_test"], Y).mean for Y in runs["Y_test"].swapaxes(0, 1)], axis=1)
    lower, upper = curve.interval()
    slack = np.maximum(2 * np.sqrt(truth * (1 - truth) / replicates), 1 / replicates)
    held = float(np.mean((lower - slack <= truth) & (truth <= upper + slack)))
    band = {"held": held, "width": float(np.mean(upper - lower)), "converged": model.converged}
    return scores(runs, curve.mean, one_step) | band


def score_transitions(after: np.ndarray, runs: Runs, facts: Mapping[str, Any]) -> Row:
    """Score a rival from its probabilities of a 1 after a 0 and after a 1."""
    initial = facts.get("initial", 0)
    one_step = np.where(rivals.lags_of(runs["Y_test"], initial) == 1, after[1, :, None], after[0, :, None])
    return scores(runs, rivals.curve_of(after, initial), one_step)


def score_method(method: str, runs: Runs, facts: Mapping[str, Any]) -> Row:
    if method == OURS:
        return score_model(jbgp.fit(runs["X"], runs["Y"], ar_order=1, evolving=True, **facts), runs)
    after = rivals.transitions(rivals.RIVALS[method], runs["X"], runs["Y"], runs["X_test"], facts)
    return score_transitions(after, runs, facts)


def run(simulator: str, method: str, seed: int, runs: int, held_out: int, replicates: int) -> Row:
    data = training_runs(simulator, seed, runs) | held_out_runs(simulator, held_out, replicates, RUNS / "simulators")
    return score_method(method, data, SIMULATORS[simulator].facts)


def error_and_score(rows: list[Row]) -> str:
    return f"{column(rows, 'error').mean():.3f} / {column(rows, 'score').mean():.4f}"


def report(rows: list[Row]) -> dict[str, str]:
    table = [
        [name, *(error_and_score(select(rows, simulator=name, method=method)) for method in METHODS)]
        for name in SIMULATORS
    ]
    return {"simulator-errors": markdown(["simulator", *METHODS], table)}
