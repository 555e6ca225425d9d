"""How often the summary suggests a series effect on the paper's studies, which have none."""

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.series.memory import suggests_series_effect
from jbgp.simulators import friedman_study, gp_study

_STUDIES = {"GP study": gp_study, "Friedman": friedman_study}


def tasks(settings: Settings) -> list[Row]:
    return [
        {"study": study, "persistent": persistent, "n": settings.size(200), "seed": seed}
        for study in _STUDIES
        for persistent in (False, True)
        for seed in settings.seeds(20)
    ]


def run(study: str, persistent: bool, n: int, seed: int) -> Row:
    data = _STUDIES[study](seed, n)
    return {"note": suggests_series_effect(jbgp.fit(data.X, data.Y, ar_order=1, persistent=persistent))}


def report(rows: list[Row]) -> dict[str, str]:
    def cell(runs: list[Row]) -> str:
        return f"{column(runs, 'note').sum():.0f} of {len(runs)}"

    table = [[study, *(cell(select(rows, study=study, persistent=on)) for on in (False, True))] for study in _STUDIES]
    return {"series-false-notes": markdown(["data", "the paper's model", "persistent"], table)}
