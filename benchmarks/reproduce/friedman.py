"""The paper's section 5.2: error on a surface that persists."""

from collections.abc import Sequence

import jbgp
from benchmarks import peers
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from jbgp.simulators import friedman_study

_METHODS = (
    "jbgp, persistent",
    "jbgp, the paper's model",
    "GPBoost",
    "logistic with a lag",
    "logistic",
    "scikit-learn GP classifier",
)


def tasks(settings: Settings) -> list[Row]:
    return [
        {"method": method, "n": settings.size(200), "seed": seed} for method in _METHODS for seed in settings.seeds(20)
    ]


def run(method: str, n: int, seed: int) -> Row:
    study, more = friedman_study(seed, n), {}
    if method.startswith("jbgp"):
        model = jbgp.fit(study.X, study.Y, ar_order=1, persistent="persistent" in method)
        p, more = jbgp.predict(model, study.X_test, study.Y_test).mean, {"memory": model.coef[-1]}
    elif method == "GPBoost":
        peer = peers.GPBoost(study.X, study.Y).fit()
        p, more = peer.predict(study.X_test, study.Y_test), {"memory": peer.coef[-1]}
    elif method.startswith("logistic"):
        p = peers.logistic(study.X, study.Y, study.X_test, study.Y_test, lag="lag" in method)
    else:
        p = peers.gp_classifier(study.X, study.Y, study.X_test)
    return {"rmspe": jbgp.rmspe(study.p_test, p), **more}


def report(rows: Sequence[Row]) -> dict[str, str]:
    table = []
    for method in _METHODS:
        runs = select(rows, method=method)
        memory = with_error(column(runs, "memory"), 2) if "memory" in runs[0] else "–"
        table.append([method, with_error(column(runs, "rmspe"), 4), memory])
    return {"friedman": markdown(["method", "RMSPE, history", "φ̂ (truth 1)"], table)}
