"""The runs that emulators of counts are scored on, and the score."""

from typing import NamedTuple

import numpy as np

from benchmarks.simulators.runs import stored_runs
from jbgp._demonstration import outbreak_counts
from jbgp.design import maximin_latin_hypercube

BOX = np.array([(0.4, 1.0), (0.1, 0.3)])
"""The rates of contact and of recovery in the README's outbreak."""

OF_THE_README = ("ill", "new cases")
STORED = ("outbreak", "prey", "Ebola")


class Runs(NamedTuple):
    X: np.ndarray
    counts: np.ndarray  # (runs, steps)
    X_test: np.ndarray
    held_out: np.ndarray  # (inputs, runs, steps)
    more: np.ndarray | None  # further runs at those inputs, (runs, inputs, steps), which are a perfect emulator's


def readme_runs(name: str, design: int, size: int = 150) -> Runs:
    """Every design has the same 30 held-out inputs, with 200 runs to score on and 1,000 more."""
    X = maximin_latin_hypercube(design, size, BOX)
    counts = outbreak_counts(np.random.default_rng(design), *X.T)[OF_THE_README.index(name)]
    X_test = maximin_latin_hypercube(100, 30, BOX)
    many = outbreak_counts(np.random.default_rng(100), *np.tile(X_test, (1200, 1)).T)[OF_THE_README.index(name)]
    many = many.reshape(1200, len(X_test), -1)
    return Runs(X, counts, X_test, many[:200].swapaxes(0, 1), many[200:])


def read_runs(name: str, design: int, folder: str | None, size: int) -> Runs:
    """A design of the Ebola model is one replicate at each of its training inputs."""
    if name in OF_THE_README:
        return readme_runs(name, design, size)
    assert folder is not None
    if name != "Ebola":
        stored = stored_runs(folder, name)
        return Runs(stored["X"][design], stored["C"][design], stored["X_test"], stored["C_test"], None)
    stored = stored_runs(folder, "ebola_abm")
    X, Y = stored["X"], stored["Y"]
    is_test = np.arange(len(X)) % 5 == 0
    return Runs(X[~is_test], Y[~is_test, design], X[is_test], Y[is_test, :20], Y[is_test, 20:].swapaxes(0, 1))


def crps_of_roots(paths: np.ndarray, held_out: np.ndarray) -> float:
    """The mean CRPS of square roots. It is the fair estimate, whose expectation is the same for any number of paths."""
    ordered = np.sort(np.sqrt(1.0 * paths), axis=0)
    count = len(ordered)
    error = np.mean([np.abs(ordered - np.sqrt(1.0 * run)).mean() for run in held_out.swapaxes(0, 1)])
    half_spread = np.tensordot(2 * np.arange(count) + 1 - count, ordered, 1).mean() / (count * (count - 1))
    return float(error - half_spread)
