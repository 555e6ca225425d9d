"""Training designs, and held-out runs with their true curves."""

from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.simulators.engines import EVERY_SIMULATOR

SCORED_SERIES = 20
Runs = dict[str, np.ndarray]


def _design(name: str, size: int, generator: np.random.Generator) -> np.ndarray:
    box = np.array(EVERY_SIMULATOR[name].box)
    return qmc.scale(qmc.LatinHypercube(len(box), rng=generator).random(size), *box.T)


def training_runs(name: str, seed: int, size: int) -> Runs:
    """One series at each point of a random Latin hypercube."""
    X = _design(name, size, generator := np.random.default_rng([1, seed]))
    return {"X": X, "Y": EVERY_SIMULATOR[name].run(X, generator)}


def held_out_runs(name: str, size: int, replicates: int, cache: Path) -> Runs:
    """The true `curve` is the mean of the replicates. They take minutes, so they are kept in `cache`."""
    path = cache / f"{name}-{size}-{replicates}.npz"
    if not path.exists():
        X = _design(name, size, generator := np.random.default_rng(0))
        Y = EVERY_SIMULATOR[name].run(np.repeat(X, replicates, axis=0), generator).reshape(size, replicates, -1)
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, X_test=X, Y_test=Y[:, :SCORED_SERIES], curve=Y.mean(axis=1), replicates=replicates)
    return dict(np.load(path))


def stored_path(folder: str, name: str) -> Path:
    """Find the file of one simulator, anywhere under the folder."""
    paths = sorted(Path(folder).rglob(f"{name}.npz"))
    if not paths:
        raise FileNotFoundError(f"--data {folder} has no {name}.npz, in it or below it.")
    return paths[0]


def stored_runs(folder: str, name: str) -> Runs:
    """Read that file."""
    return dict(np.load(stored_path(folder, name)))
