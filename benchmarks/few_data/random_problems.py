"""1,400 random small problems. Each group of them has a process of its own, which is stopped if one hangs."""

import collections
import multiprocessing
from collections.abc import Callable
from typing import Any

from benchmarks.few_data.problems import SOUND, WITHOUT_PRESET, Setting, make_problem, outcome
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings

_GROUP, _PATIENCE = 20, 300  # problems, and seconds for each with its compiling


def tasks(settings: Settings) -> list[Row]:
    return [{"group": group, "size": settings.size(_GROUP)} for group in settings.seeds(70)]


def run_group(setting: Setting, seeds: range, make: Callable[..., Any] = make_problem) -> list[str]:
    """How each of these problems ends."""
    ends = []
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for seed in seeds:
            try:
                ends.append(pool.apply_async(outcome, (setting, seed, make)).get(_PATIENCE))
            except multiprocessing.TimeoutError:
                ends.append("hung")
                break
    return ends


def run(group: int, size: int) -> Row:
    setting = Setting.draw(group)
    ends = run_group(setting, range(group * _GROUP, group * _GROUP + size))
    return {"method": setting.options.get("method", "fit_emulator"), "ends": ends}


def table_of_ends(rows: list[Row], by: str = "method") -> str:
    table = []
    for method in sorted({row[by] for row in rows}):
        own = [row for row in rows if row[by] == method]
        ends = collections.Counter(end for row in own for end in row["ends"])
        faults = "; ".join(f"{count} × {end}" for end, count in ends.items() if end not in SOUND)
        table.append([method, *(ends[end] for end in SOUND), faults or "none"])
    return markdown([by, "finite", "finite, with a warning", "refused by name", "faults"], table)


def report(rows: list[Row]) -> dict[str, str]:
    return {
        "random-problems": table_of_ends([row for row in rows if row["group"] < WITHOUT_PRESET]),
        "random-preset-problems": table_of_ends([row for row in rows if row["group"] >= WITHOUT_PRESET]),
    }
