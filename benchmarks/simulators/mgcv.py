"""The accuracy and the time of `evolving=True` beside mgcv's, on the designs of the comparison.

It needs `Rscript` with the mgcv package, and is left out without it. The times need an idle machine.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jbgp
from benchmarks.report import RUNS, markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from benchmarks.simulators import comparison, rivals
from benchmarks.simulators.engines import SIMULATORS
from benchmarks.simulators.runs import Runs, held_out_runs, training_runs
from benchmarks.speed.worker import timed

_SCRIPT = Path(__file__).with_suffix(".R")


class Seconds(NamedTuple):
    script: float  # from R's start to the end of a first fit and its predictions
    fit: float  # of a second fit


def tasks(settings: Settings) -> list[Row]:
    if shutil.which("Rscript") is None:
        return []
    return [
        {"simulator": simulator, "seed": seed, **comparison.sizes(settings)}
        for seed in settings.seeds(comparison.DESIGNS)
        for simulator in SIMULATORS
    ]


def _long_table(X: np.ndarray, lags: np.ndarray) -> pd.DataFrame:
    """Make one row for each run and step, from inputs (runs, d) and lags (runs, steps)."""
    runs, steps = lags.shape
    table = pd.DataFrame(np.repeat(X, steps, axis=0)).add_prefix("x")
    return table.assign(step=np.tile(np.arange(1, steps + 1), runs), lag=lags.ravel().astype(int))


def transitions(runs: Runs, facts: Mapping[str, Any]) -> tuple[np.ndarray, Seconds]:
    """Give mgcv's probabilities of a 1 after a 0 and after a 1, as (2, test rows, steps), and its times."""
    absorbing = facts.get("absorbing")
    train = _long_table(runs["X"], rivals.lags_of(runs["Y"], facts.get("initial", 0))).assign(y=runs["Y"].ravel())
    pasts = np.broadcast_to(np.arange(2)[:, None, None], (2, *runs["curve"].shape))
    new = pd.concat([_long_table(runs["X_test"], past) for past in pasts])
    if absorbing is not None:
        train = train[train["lag"] != absorbing].drop(columns="lag")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        train.to_csv(folder / "train.csv", index=False)
        new.to_csv(folder / "new.csv", index=False)
        subprocess.run(["Rscript", _SCRIPT, folder], check=True)
        after = np.loadtxt(folder / "predicted.csv").reshape(pasts.shape)
        seconds = Seconds(*np.loadtxt(folder / "seconds.csv").tolist())
    return np.where(pasts == absorbing, pasts, after), seconds


def run(simulator: str, seed: int, runs: int, held_out: int, replicates: int) -> Row:
    data = training_runs(simulator, seed, runs) | held_out_runs(simulator, held_out, replicates, RUNS / "simulators")
    facts = SIMULATORS[simulator].facts

    def fit() -> jbgp.Model:
        return jbgp.fit(data["X"], data["Y"], ar_order=1, evolving=True, **facts)

    # The first fit compiles, so the second is the one that is timed.
    fit()
    our_seconds, model = timed(fit)
    after, seconds = transitions(data, facts)
    return comparison.score_transitions(after, data, facts) | {
        "seconds": seconds.fit,
        "our_error": jbgp.rmspe(data["curve"], jbgp.predict(model, data["X_test"]).mean),
        "our_seconds": our_seconds,
    }


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for name in SIMULATORS:
        runs = select(rows, simulator=name)
        table.append(
            [
                name,
                f"{column(runs, 'error').mean():.3f} / {column(runs, 'score').mean():.3f}",
                with_error(column(runs, "error") - column(runs, "our_error"), 4),
                f"{column(runs, 'seconds').mean():.2f}",
                f"{column(runs, 'our_seconds').mean():.2f}",
            ]
        )
    header = ["simulator", "mgcv's error / log score", "its error less ours", "mgcv's fit, s", "our compiled fit, s"]
    return {"simulator-mgcv": markdown(header, table)}
