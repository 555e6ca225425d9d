"""Record a release.

Write a program that uses what the release added, and list it in `PROGRAMS`. Then, with that release installed, run
`python -m release.record VERSION` in `tests/`.
"""

import json
import sys
from pathlib import Path

import numpy as np
from release import interface, program, program_0_2, program_0_3, program_0_4

import jbgp

PROGRAMS = {"0.1.0": program, "0.2.0": program_0_2, "0.3.0": program_0_3, "0.4.0": program_0_4}


def _write(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _plain(prefix, results):
    rounded = np.vectorize(lambda value: float(f"{value:.10g}"))
    return {f"{prefix}/{name}": rounded(np.asarray(value, float)).tolist() for name, value in results.items()}


def main(version):
    folder = Path(__file__).parent / version
    user = PROGRAMS[version]
    results = {}
    folder.mkdir()  # A record is never made twice.
    _write(folder / "interface.json", interface.describe())
    for part in user.PARTS:
        results |= _plain(part.__name__, part())
    for name in user.SAVED:
        jbgp.save(model := user.fit_to_save(name), folder / f"{name}.jbgp")
        results |= _plain(name, user.everything_about(model))
    _write(folder / "results.json", results)


if __name__ == "__main__":
    main(sys.argv[1])
