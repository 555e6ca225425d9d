"""Whether a fit overfits where most inputs do nothing: 12 inputs, of which 4 matter, over fresh designs."""

import numpy as np
from sklearn.linear_model import LogisticRegression

import jbgp
from benchmarks.report import RUNS, markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators import comparison, emulators, rivals
from benchmarks.simulators.runs import Runs, held_out_runs, training_runs

_SIMULATOR = "fishery"
_FACTS = {"initial": 1}


def tasks(settings: Settings) -> list[Row]:
    return [
        {"method": method, "seed": seed, **comparison.sizes(settings)}
        for method in emulators.OURS
        for seed in settings.seeds(20)
    ]


def _regression_score(runs: Runs) -> float:
    """Give the held-out log score of a logistic regression on the inputs and one lag."""

    def table(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return np.column_stack([X.repeat(Y[0].size, axis=0), rivals.lags_of(Y, _FACTS["initial"]).ravel()])

    regression = LogisticRegression(max_iter=1000).fit(table(runs["X"], runs["Y"]), runs["Y"].ravel())
    p = regression.predict_proba(table(runs["X_test"], runs["Y_test"]))[:, 1]
    return jbgp.scores(runs["Y_test"].ravel(), p)["logarithmic"]


def run(method: str, seed: int, runs: int, held_out: int, replicates: int) -> Row:
    data = training_runs(_SIMULATOR, seed, runs) | held_out_runs(_SIMULATOR, held_out, replicates, RUNS / "simulators")
    model = emulators.fit_ours(method, data, _FACTS)
    summary = str(model.summary())
    own = jbgp.log_likelihood(model, data["X_test"], data["Y_test"]) / data["Y_test"].size
    return {
        "ratio": float(own / _regression_score(data)),
        "restrained": "is held at" in summary,
        "warned": "overfits" in summary,
    }


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for method in emulators.OURS:
        own = select(rows, method=method)
        ratios = column(own, "ratio")
        counts = (np.sum(ratios > 1), column(own, "restrained").sum(), column(own, "warned").sum())
        table.append(
            [method, f"{ratios.mean():.3f}", f"{ratios.max():.3f}", *(f"{n:.0f} of {len(own)}" for n in counts)]
        )
    header = ["fit", "log loss ÷ regression's", "at worst", "worse than it", "variance held", "warned"]
    return {"many-inputs": markdown(header, table)}
