"""The paper's two figures: the one-dimensional illustration, and predictive densities."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jbgp
from jbgp import plots
from jbgp.simulators import gp_study


def _curve(x: np.ndarray) -> np.ndarray:
    return 0.4 * np.exp(-1.2 * x) * np.cos(3.5 * np.pi * x) + 0.4


def _illustration() -> Figure:
    figure, x, grid = Figure(figsize=(10, 3.4), layout="constrained"), np.linspace(0, 1, 12), np.linspace(0, 1, 200)
    series = np.random.default_rng(0).random((12, 30, 1)) < _curve(x)[:, None, None]
    for ax, replicates in zip(figure.subplots(1, 2), (1, 30), strict=True):
        model = jbgp.fit(x, series[:, :replicates], mean="constant")
        plots.over_input(model, posterior=jbgp.sample_posterior(model, 0), ax=ax)
        ax.plot(grid, _curve(grid), "k:", label="true p")
        ax.plot(x, series[:, :replicates].mean(axis=(1, 2)), "o", color="C3", label="observed")
        ax.set(title=f"12 inputs, {replicates} response{'s' * (replicates > 1)} at each", xlabel="x")
        ax.legend(
            loc="upper center",
            ncols=4,
            frameon=False,
            fontsize=8,
            columnspacing=0.9,
            handlelength=1.2,
            borderaxespad=0.1,
        )
    return figure


def _densities(n: int) -> Figure:
    figure, study = Figure(figsize=(10, 3), layout="constrained"), gp_study(0, n)
    model = jbgp.fit(study.X, study.Y, ar_order=1)
    prediction = jbgp.predict(model, study.X_test[:2], study.Y_test[:2], posterior=jbgp.sample_posterior(model, 0))
    for row, ax in enumerate(figure.subplots(1, 2)):
        plots.density(prediction, row, -1, truth=study.p_test[row, -1], ax=ax).set_title(
            f"Held-out input {row}, last step"
        )
    return figure


def draw(folder: Path, n: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _illustration().savefig(folder / "illustration.png", dpi=100)
    _densities(n).savefig(folder / "densities.png", dpi=100)
