"""Make the README's table from the finished results of the other benchmarks. It measures nothing itself."""

import argparse
from pathlib import Path

from benchmarks.counts.runs import STORED
from benchmarks.report import RUNS, markdown, update_docs
from benchmarks.reproduce.common import Row, column, select
from benchmarks.runner import finished_rows
from benchmarks.simulators.emulators import OURS, PRESET

_STORED_SIMULATORS = {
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


def _line(measure: str, ours: float, peers: dict[str, float], style: str) -> list[str]:
    """Set our figure beside the least of the peers', with the better of the two in bold."""
    best = min(peers, key=peers.__getitem__)
    own, theirs = (format(value, style) for value in (ours, peers[best]))
    if ours < peers[best]:
        return [measure, f"**{own}**", f"{theirs}, {best}"]
    return [measure, own, f"**{theirs}**, {best}"]


def _curve_errors(rows: list[Row], simulator: str) -> tuple[float, dict[str, float]]:
    """Give the mean error of `fit_emulator` over the designs, and that of each peer."""
    methods = dict.fromkeys(row["method"] for row in rows)
    errors = {name: column(select(rows, simulator=simulator, method=name), "error").mean() for name in methods}
    return errors[PRESET], {name: error for name, error in errors.items() if name not in OURS}


def _count_scores(rows: list[Row], name: str) -> tuple[float, dict[str, float]]:
    """Give the mean CRPS of `fit_emulator` over the designs, and that of its peer."""
    own = select(rows, name=name)
    ours, theirs = (column([row[side] for row in own], "cells").mean() for side in ("ours", "components"))
    return ours, {"principal components with GPs": theirs}


def _worst(results: dict[str, tuple[float, dict[str, float]]]) -> str:
    """Name the case in which we do worst, relative to the best peer."""
    return max(results, key=lambda name: results[name][0] / min(results[name][1].values()))


def table(folder: Path) -> str:
    stored = _read(folder, "simulators/long_memory")
    lines = [
        _line(f"curve error on {words}", *_curve_errors(stored, name), ".3f")
        for name, words in _STORED_SIMULATORS.items()
    ]

    fresh = _read(folder, "simulators/preset")
    errors = {name: _curve_errors(fresh, name) for name in dict.fromkeys(row["simulator"] for row in fresh)}
    worst = _worst(errors)
    lines.append(_line(f"curve error on our worst of {len(errors)} more simulators ({worst})", *errors[worst], ".3f"))

    counts = _read(folder, "counts/accuracy")
    scores = {name: _count_scores(counts, name) for name in STORED}
    worst = _worst(scores)
    lines.append(_line(f"CRPS of counts on our worst of {len(scores)} simulators ({worst})", *scores[worst], ".2f"))

    scripts = _read(folder, "waiting/script")
    ours = column(select(scripts, version=scripts[0]["version"]), "binary").mean()
    mgcv = column(select(_read(folder, "waiting/fits"), name="outbreak"), "mgcv_script").mean()
    lines.append(_line("seconds for a first script on the outbreak", ours, {"mgcv, without calibrating": mgcv}, ".1f"))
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
