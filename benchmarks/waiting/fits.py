"""The time of `fit_emulator` beside mgcv's, and the memory of an analysis of long series.

It needs `Rscript` with the mgcv package, and is left out without it.
"""

import shutil

from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select
from benchmarks.simulators import mgcv
from benchmarks.simulators.long_memory import STARTS, read_design
from benchmarks.simulators.runs import stored_path
from benchmarks.speed.worker import measure
from benchmarks.waiting.common import targets

_DESIGNS = {"outbreak": 3, "prey": 3, "repair": 1}
_MOST_TIMES = {"outbreak": 2.0, "prey": 2.0, "repair": 3.0}
_MOST_GIB = 1.5


def tasks(settings: Settings) -> list[Row]:
    names = _DESIGNS if settings.data and shutil.which("Rscript") else ()
    return [{"name": name, "design": d, "folder": settings.data} for name in names for d in range(_DESIGNS[name])]


def run(name: str, design: int, folder: str) -> Row:
    work = "whole_analysis" if name == "repair" else "compiled_fit"
    ours = measure(f"waiting.work.{work}", path=str(stored_path(folder, name)), design=design)
    _, seconds = mgcv.transitions(read_design(name, design, folder), {"initial": STARTS[name]})
    return ours | {"mgcv": seconds.fit, "mgcv_script": seconds.script}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    ratios = []
    for name, most in _MOST_TIMES.items():
        ours, theirs, peak = (column(select(rows, name=name), own).mean() for own in ("seconds", "mgcv", "peak_gib"))
        table.append([name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.1f}", f"{peak:.2f}"])
        ratios.append((f"fit ÷ mgcv's, {name}", ours / theirs, most))
    ratios.append(("peak GiB, repair", column(select(rows, name="repair"), "peak_gib").mean(), _MOST_GIB))
    header = ["runs", "`fit_emulator`, s", "mgcv, s", "ratio", "our peak GiB"]
    return {"waiting-fits": markdown(header, table), "waiting-fit-targets": targets(ratios)}
