"""The calls that follow a fit to the outbreak's first design, and the paper's model, beside the release's."""

from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators.runs import stored_path
from benchmarks.speed.worker import measure
from benchmarks.waiting.common import WITH_BYTECODE, source_of, targets

_WORK = {
    "curve": ("a compiled curve with its band, at 30 inputs", 0.5),
    "paths": ("1,000 compiled paths at 30 inputs", 0.5),
    "sobol_indices": ("`sobol_indices`", 0.25),
    "main_effects": ("`main_effects`", 0.25),
    "first paper": ("a first fit of the paper's model, n = 200", 1.2),
    "compiled paper": ("the same once compiled", 1.2),
}


def tasks(settings: Settings) -> list[Row]:
    """The versions take turns, because the times of a single process are too noisy to compare."""
    versions = ("release", "now") if settings.data else ()
    return [
        {"version": version, "turn": turn, "folder": settings.data}
        for turn in settings.seeds(3)
        for version in versions
    ]


def run(version: str, turn: int, folder: str) -> Row:
    """Time one version in a new process. The `turn` only tells the repeats apart."""
    path = str(stored_path(folder, "outbreak"))
    return measure("waiting.work.calls", env=WITH_BYTECODE, path=path, source=source_of(version))


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    ratios = []
    for name, (work, most) in _WORK.items():
        before, now = (column(select(rows, version=version), name).mean() for version in ("release", "now"))
        table.append([work, f"{before:.3g}", f"{now:.3g}", f"{now / before:.2f}"])
        ratios.append((f"{work} ÷ the release's", now / before, most))
    header = ["work", "release 0.2.0, s", "now, s", "ratio"]
    return {"waiting-calls": markdown(header, table), "waiting-call-targets": targets(ratios)}
