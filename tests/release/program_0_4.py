"""A user's program that uses the main additions of version 0.4.0. It must keep running, unedited, with these results.

Each part returns numbers by name, marked as in `program_0_2.py`. Values are given as shares of `LARGE`, so that one
tolerance suits them and the parameters, which lie in the unit box.
"""

import numpy as np
from matplotlib import pyplot
from support import X_NEW

import jbgp

INSIDE = X_NEW[:3]
LARGE = {"level": 10.0, "total": 250.0}
STEPS = 8


def simulate(inputs, seed):
    """A real level with skewed noise, and the running total of the counts that it drives."""
    generator = np.random.default_rng(seed)
    level = np.ones(len(inputs))
    levels = []
    for _ in range(STEPS):
        level = 0.5 * level + 2 * inputs[:, 0] + generator.gamma(2.0, 0.15, len(inputs))
        levels.append(level)
    levels = np.transpose(levels)
    counts = generator.poisson((2 + 6 * inputs[:, 1:]) * levels)
    return {"level": levels, "total": counts.cumsum(axis=1)}


def _outputs():
    inputs = np.random.default_rng(0).random((80, 2))
    return jbgp.fit_emulator(inputs, simulate(inputs, 1), box=(0, 1), initial={"total": 0})


SAVED = {"outputs": _outputs}


def fit_to_save(name):
    return SAVED[name]()


def everything_about(model):
    """Predictions after complete histories, which are exact, and paths, which are random."""
    history = simulate(INSIDE, 2)
    given = jbgp.predict(model, INSIDE, history, output="level")
    paths = jbgp.emulate(model, INSIDE, 0, 4000).y
    return {
        "names": model.outputs == ("level", "total"),
        "≈given": [given.mean / LARGE["level"], given.variance**0.5 / LARGE["level"]],
        "≈mean_score": jbgp.log_likelihood(model, INSIDE, history) / (2 * given.mean.size) / LARGE["level"],
        "~paths": [paths[name].mean(axis=0) / unit for name, unit in LARGE.items()],
    }


def one_noisy_series():
    model = _outputs()
    level = simulate(np.array([[0.6, 0.4]]), 3)["level"]
    field = np.full((1, STEPS), np.nan)
    field[:, 1:6:2] = 0.5 * (level[:, 0:5:2] + level[:, 1:6:2])
    reported = jbgp.Observation("normal", share=0.5, sd=0.1, total=2)
    result = jbgp.calibrate(model, 0.4 * np.ones((1, 1)), {"level": field}, [0], observation=reported, key=0)
    plotted = jbgp.plots.forecast(result).lines[0].get_ydata()
    panels = jbgp.plots.pairs(result).size
    pyplot.close("all")
    return {
        "~calibrated": [result.estimate, result.stderr],
        "~paths": [result.paths[name].mean(axis=0) / unit for name, unit in LARGE.items()],
        "~replicates": result.replicates["level"].mean(axis=0) / LARGE["level"],
        "~plotted": plotted / LARGE["level"],
        "shapes": [*result.draws.shape, len(result.observation_draws), panels],
        "fits": result.converged and result.misfit > 0.05,
    }


PARTS = (one_noisy_series,)
