"""What `evolving=True` costs on the paper's two studies, where nothing evolves."""

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from benchmarks.simulators.wave import suggests_evolving
from jbgp.simulators import friedman_study, gp_study

_STUDIES = {"GP study": (gp_study, False), "Friedman": (friedman_study, True)}
_METHODS = ("pql", "laplace")


def tasks(settings: Settings) -> list[Row]:
    return [
        {"study": study, "n": settings.size(200), "seed": seed} for study in _STUDIES for seed in settings.seeds(20)
    ]


def run(study: str, n: int, seed: int) -> Row:
    simulate, persistent = _STUDIES[study]
    data = simulate(seed, n)
    models = {name: jbgp.fit(data.X, data.Y, ar_order=1, persistent=persistent, method=name) for name in _METHODS}
    models["evolving"] = jbgp.fit(data.X, data.Y, ar_order=1, evolving=True)
    errors = {
        name: jbgp.rmspe(data.p_test, jbgp.predict(m, data.X_test, data.Y_test).mean) for name, m in models.items()
    }
    return errors | {"note": suggests_evolving(models["pql"]), "converged": models["evolving"].converged}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for study in _STUDIES:
        runs = select(rows, study=study)
        best = min((column(runs, name) for name in _METHODS), key=sum)
        counts = (f"{column(runs, name).sum():.0f} of {len(runs)}" for name in ("converged", "note"))
        table.append([study, f"{best.mean():.4f}", with_error(column(runs, "evolving") / best), *counts])
    header = ["data", "best RMSPE without", "RMSPE with ÷ without", "converged", "summary without it suggests it"]
    return {"evolving-cost": markdown(header, table)}
