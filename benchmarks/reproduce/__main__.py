"""Reproduce the paper's studies and check jbgp's accuracy. An interrupted run resumes where it stopped."""

import argparse
import contextlib
import importlib
import json
import warnings
from pathlib import Path
from typing import Any

from tqdm import tqdm

import jbgp
from benchmarks.report import DOCS, RUNS, update_docs
from benchmarks.reproduce import figures
from benchmarks.reproduce.common import Row, Settings

STUDIES = (
    "estimation",
    "intervals",
    "friedman",
    "persistence",
    "agreement",
    "held_out",
    "calibration",
    "adhesion",
    "single_precision",
)


def _finished(log: Path) -> dict[str, Row]:
    done = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        with contextlib.suppress(json.JSONDecodeError):  # An interrupted run may leave half a line.
            task, result = json.loads(line)
            done[json.dumps(task)] = result
    return done


def _complete(study: Any, tasks: list[Row], log: Path) -> list[Row]:
    done = _finished(log)
    for task in tqdm([task for task in tasks if json.dumps(task) not in done], desc=log.stem, disable=None):
        done[json.dumps(task)] = result = study.run(**task)
        with log.open("a") as file:
            file.write("\n" + json.dumps([task, result]))
    return [task | done[json.dumps(task)] for task in tasks]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small data sets: checks the script, not the figures")
    parser.add_argument("--only", nargs="+", choices=(*STUDIES, "figures"), default=(*STUDIES, "figures"))
    parser.add_argument("--data", help="the folder of real data sets; without it that study is left out")
    parser.add_argument("--output", type=Path, help="the folder of finished results; delete it to start afresh")
    parser.add_argument("--update-docs", action="store_true", help="write the tables and figures into docs/")
    arguments = parser.parse_args()
    if arguments.quick and arguments.update_docs:
        parser.error("--quick gives no figures worth keeping. Drop it or --update-docs.")
    settings = Settings(arguments.quick, arguments.data)
    output = arguments.output or RUNS / ("quick" if settings.quick else "reproduce")
    output.mkdir(parents=True, exist_ok=True)
    # The tables count the fits that did not converge; no fit is left out.
    warnings.simplefilter("ignore", jbgp.JbgpWarning)

    for name in (name for name in STUDIES if name in arguments.only):
        study = importlib.import_module(f"benchmarks.reproduce.{name}")
        if rows := _complete(study, study.tasks(settings), output / f"{name}.jsonl"):
            tables = study.report(rows)
            print("\n\n".join(tables.values()), end="\n\n", flush=True)
            if arguments.update_docs:
                update_docs(tables)
    if "figures" in arguments.only:
        figures.draw(DOCS / "figures" if arguments.update_docs else output, settings.size(200))


if __name__ == "__main__":
    main()
