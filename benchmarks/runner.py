"""The command line of a folder of studies. An interrupted run resumes where it stopped."""

import argparse
import contextlib
import importlib
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

import jbgp
from benchmarks.report import RUNS, update_docs
from benchmarks.reproduce.common import Row, Settings


def _finished(log: Path) -> dict[str, Row]:
    done = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        with contextlib.suppress(json.JSONDecodeError):  # An interrupted run may leave half a line.
            task, result = json.loads(line)
            done[json.dumps(task)] = result
    return done


def finished_rows(log: Path) -> list[Row]:
    """Give every task that `log` has, merged with its result."""
    return [json.loads(task) | result for task, result in _finished(log).items()]


def complete(study: Any, tasks: list[Row], log: Path) -> list[Row]:
    """Run the tasks that `log` lacks, and give every task merged with its result."""
    done = _finished(log)
    for task in tqdm([task for task in tasks if json.dumps(task) not in done], desc=log.stem, disable=None):
        done[json.dumps(task)] = result = study.run(**task)
        with log.open("a") as file:
            file.write("\n" + json.dumps([task, result]))
    return [task | done[json.dumps(task)] for task in tasks]


def read_arguments(
    folder: str, description: str | None, parts: Sequence[str], data: str | None = None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{folder}", description=description)
    parser.add_argument("--quick", action="store_true", help="two small data sets: checks the script, not the figures")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.set_defaults(data=None)
    if data is not None:
        parser.add_argument("--data", help=f"the folder of {data}; without it that study is left out")
    parser.add_argument("--output", type=Path, help="the folder of finished results; delete it to start afresh")
    parser.add_argument("--update-docs", action="store_true", help="write the tables and figures into docs/")
    arguments = parser.parse_args()
    if arguments.quick and arguments.update_docs:
        parser.error("--quick gives no figures worth keeping. Drop it or --update-docs.")
    arguments.output = arguments.output or RUNS / (f"{folder}-quick" if arguments.quick else folder)
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def run_studies(folder: str, studies: Sequence[str], arguments: argparse.Namespace) -> None:
    # The tables count the fits that did not converge; no fit is left out.
    warnings.simplefilter("ignore", jbgp.JbgpWarning)
    settings = Settings(arguments.quick, arguments.data)
    for name in (name for name in studies if name in arguments.only):
        study = importlib.import_module(f"benchmarks.{folder}.{name}")
        if rows := complete(study, study.tasks(settings), arguments.output / f"{name}.jsonl"):
            tables = study.report(rows)
            print("\n\n".join(tables.values()), end="\n\n", flush=True)
            if arguments.update_docs:
                update_docs(tables)
