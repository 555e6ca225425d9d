"""Make the README's table from the finished results of the other benchmarks. It measures nothing itself."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.counts.runs import STORED
from benchmarks.report import RUNS, markdown, update_docs
from benchmarks.reproduce.common import Row, column, select
from benchmarks.runner import finished_rows
from benchmarks.simulators.emulators import OURS, PRESET

_DESCRIPTIONS = {
    "outbreak": "an outbreak on a network",
    "prey": "prey among predators, with eight inputs",
    "reactor": "a chemical reactor",
    "repair": "a repair shop, with 400 steps",
}


def _read(folder: Path, study: str) -> list[Row]:
    """Give the results of one study, which is named as in `simulators/preset`."""
    rows = finished_rows(folder / f"{study}.jsonl")
    if not rows:
        group, name = study.split("/")
        raise SystemExit(f"{folder} has no results of {study}. Run python -m benchmarks.{group} --only {name} first.")
    return rows


class _Contest(NamedTuple):
    """Our result on each design, and each peer's. Lower is better."""

    ours: np.ndarray
    peers: dict[str, np.ndarray]

    @property
    def best_peer(self) -> str:
        return min(self.peers, key=lambda name: self.peers[name].mean())

    @property
    def ratio(self) -> float:
        return float(self.ours.mean() / self.peers[self.best_peer].mean())

    def line(self, measure: str, style: str) -> list[str]:
        """Give our mean and the best peer's. One is in bold only if that side won on every design."""
        theirs = self.peers[self.best_peer]

        def cell(own: np.ndarray, other: np.ndarray) -> str:
            mean = format(own.mean(), style)
            return f"**{mean}**" if np.all(own < other) else mean

        return [measure, cell(self.ours, theirs), f"{cell(theirs, self.ours)}, {self.best_peer}"]


def _curve_errors(rows: list[Row], simulator: str) -> _Contest:
    methods = dict.fromkeys(row["method"] for row in rows)
    errors = {name: column(select(rows, simulator=simulator, method=name), "error") for name in methods}
    return _Contest(errors[PRESET], {name: error for name, error in errors.items() if name not in OURS})


def _count_scores(rows: list[Row], name: str) -> _Contest:
    own = select(rows, name=name)
    ours, theirs = (column([row[side] for row in own], "cells") for side in ("ours", "components"))
    return _Contest(ours, {"principal components with GPs": theirs})


def _worst_line(measure: str, contests: dict[str, _Contest], style: str) -> list[str]:
    """Give the line of the simulator on which we do worst, relative to the best peer."""
    worst = max(contests, key=lambda name: contests[name].ratio)
    return contests[worst].line(f"{measure} ({worst})", style)


def table(folder: Path) -> str:
    stored = _read(folder, "simulators/long_memory")
    lines = [
        _curve_errors(stored, name).line(f"curve error on {description}", ".3f")
        for name, description in _DESCRIPTIONS.items()
    ]

    fresh = _read(folder, "simulators/preset")
    errors = {name: _curve_errors(fresh, name) for name in dict.fromkeys(row["simulator"] for row in fresh)}
    lines.append(_worst_line(f"curve error on our worst of {len(errors)} more simulators", errors, ".3f"))

    counts = _read(folder, "counts/accuracy")
    scores = {name: _count_scores(counts, name) for name in STORED}
    lines.append(_worst_line(f"CRPS of counts on our worst of {len(scores)} simulators", scores, ".2f"))

    scripts = _read(folder, "waiting/script")
    ours = column(select(scripts, version=scripts[0]["version"]), "binary")
    mgcv = column(select(_read(folder, "waiting/fits"), name="outbreak"), "mgcv_script")
    times = _Contest(ours, {"mgcv, without bands or a calibration": mgcv})
    lines.append(times.line("seconds for a first script on the outbreak", ".1f"))
    return markdown(["lower is better", PRESET, "the best peer"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.headline", description=__doc__)
    parser.add_argument("--results", type=Path, default=RUNS, help="the folder of the benchmarks' results")
    parser.add_argument("--update-docs", action="store_true", help="write the table into the README")
    arguments = parser.parse_args()
    headline = table(arguments.results)
    print(headline)
    if arguments.update_docs:
        update_docs({"headline": headline})


if __name__ == "__main__":
    main()
