"""Fit one emulator by name to some runs, and score it on those that are held out."""

import shutil
from collections.abc import Mapping
from typing import Any

import jbgp
from benchmarks.reproduce.common import Row, column
from benchmarks.simulators import comparison, mgcv
from benchmarks.simulators.recurrent import Ensemble
from benchmarks.simulators.runs import Runs

PRESET = "`fit_emulator`"
EVOLVING = "`evolving=True`"
OURS = (PRESET, EVOLVING)
METHODS = (*OURS, "five GRUs", *(["mgcv"] if shutil.which("Rscript") else []))


def fit_ours(method: str, runs: Runs, facts: Mapping[str, Any]) -> jbgp.Model:
    """Only the preset is told nothing of how the series start and end."""
    if method == PRESET:
        return jbgp.fit_emulator(runs["X"], runs["Y"])
    return jbgp.fit(runs["X"], runs["Y"], ar_order=1, evolving=True, **facts)


def score(method: str, runs: Runs, facts: Mapping[str, Any]) -> Row:
    if method in OURS:
        return comparison.score_model(fit_ours(method, runs, facts), runs)
    if method == "mgcv":
        after, _ = mgcv.transitions(runs, facts)
        return comparison.score_transitions(after, runs, facts)
    networks = Ensemble.fit(runs["X"], runs["Y"], facts.get("initial", 0))
    curve = networks.curve(runs["X_test"], runs["Y"].shape[1])
    return comparison.scores(runs, curve, networks.one_step(runs["X_test"], runs["Y_test"]))


def band(rows: list[Row]) -> str:
    return f"{column(rows, 'held').mean():.1%} / {column(rows, 'width').mean():.2f}"
