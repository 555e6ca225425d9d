"""Whether `predictive_check` rejects one lag on the stored outbreak, and accepts a memory of the whole past."""

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, select
from benchmarks.simulators import emulators
from benchmarks.simulators.long_memory import DESIGNS, read_design


def tasks(settings: Settings) -> list[Row]:
    return [
        {"method": method, "design": design, "folder": settings.data}
        for method in (emulators.OURS if settings.data else ())
        for design in settings.seeds(DESIGNS)
    ]


def run(method: str, design: int, folder: str) -> Row:
    model = emulators.fit_ours(method, read_design("outbreak", design, folder), {})
    return {"p": float(jbgp.predictive_check(model, 0)["p"].min())}


def report(rows: list[Row]) -> dict[str, str]:
    table = [[method, ", ".join(f"{row['p']:.3f}" for row in select(rows, method=method))] for method in emulators.OURS]
    return {"path-check": markdown(["fit", "least p in each design"], table)}
