"""The two jobs of `python -m jbgp`. Each prints what it finds, and gives a function that draws it on a figure."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

import jbgp
from jbgp import plots
from jbgp.design import maximin_latin_hypercube
from jbgp.simulators import gp_study

Drawing = Callable[[Any], None]

_BOX = {"contact": (0.4, 1.0), "recovery": (0.1, 0.3)}
_HIDDEN_RECOVERY = 0.17
_TRUE_RUNS = 2000
_MANY_ILL = 20
_PATHS_SHOWN = 6


@contextlib.contextmanager
def _timed(label: str) -> Iterator[None]:
    """Print how long a block took."""
    start = time.perf_counter()
    yield
    print(f"{label} in {time.perf_counter() - start:.1f} s, compilation included.\n", flush=True)


def _report(
    what: str,
    truth: Float[np.ndarray, "rows T"],
    prediction: jbgp.Prediction,
    slack: Float[np.ndarray, "rows T"] | float,
) -> None:
    """Print the error and the coverage. The `slack` allows for the error of a truth that is itself an estimate."""
    lower, upper = prediction.interval(0.95)
    print(f"RMSPE against the true {what}: {jbgp.rmspe(truth, prediction.mean):.3f}")
    print(f"95% intervals hold {np.mean((lower - slack <= truth) & (truth <= upper + slack)):.1%} of the true {what}")


def outbreak_counts(
    generator: np.random.Generator, contact: Float[np.ndarray, " n"], recovery: Float[np.ndarray, " n"] | float
) -> Int[np.ndarray, "2 n 30"]:
    """Simulate an outbreak among 200 people at each input. Give each day's number of the ill, and of new cases."""
    healthy = np.full(len(contact), 195)
    ill = np.full(len(contact), 5)
    days = []
    for _ in range(30):
        infected = generator.binomial(healthy, 1 - np.exp(-contact * ill / 200))
        healthy = healthy - infected
        ill = ill + infected - generator.binomial(ill, recovery)
        days.append([ill, infected])
    return np.stack(days, axis=-1)


class _Runs(NamedTuple):
    """Inputs by name, and the series at each."""

    inputs: dict[str, np.ndarray]
    series: np.ndarray

    def thresholded(self) -> "_Runs":
        """Keep only whether many are ill."""
        return _Runs(self.inputs, self.series > _MANY_ILL)


class _Findings(NamedTuple):
    """What an emulator made of the first held-out input, and of the field data."""

    curve: jbgp.Prediction
    emulated: Float[np.ndarray, "paths T"]
    simulated: Float[np.ndarray, "runs T"]
    calibration: jbgp.Calibration


def _design(seed: int, runs: int) -> dict[str, np.ndarray]:
    """Spread so many inputs over the box."""
    return dict(zip(_BOX, maximin_latin_hypercube(seed, runs, _BOX).T, strict=True))


def _simulate(seed: int) -> tuple[_Runs, _Runs, _Runs]:
    """Count the ill in training runs, in many runs at each held-out input, and in field runs.

    The first held-out input is the centre of the box.
    """
    generator = np.random.default_rng(seed)
    X = _design(seed, 150)
    training = _Runs(X, outbreak_counts(generator, **X)[0])

    X_new = {name: np.r_[np.mean(_BOX[name]), values] for name, values in _design(seed + 1, 20).items()}
    ill, _ = outbreak_counts(generator, **{name: values.repeat(_TRUE_RUNS) for name, values in X_new.items()})
    held_out = _Runs(X_new, ill.reshape(-1, _TRUE_RUNS, ill.shape[1]))

    contact = generator.uniform(*_BOX["contact"], 30)
    field = _Runs({"contact": contact}, outbreak_counts(generator, contact, _HIDDEN_RECOVERY)[0])
    return training, held_out, field


def _analyse(seed: int, training: _Runs, held_out: _Runs, field: _Runs) -> _Findings:
    """Fit an emulator, check its curves, draw some paths and calibrate. Print what each step finds."""
    with _timed("Fitted 150 outbreaks of 30 days"):
        model = jbgp.fit_emulator(training.inputs, training.series, box=_BOX)
    print(model.summary(), end="\n\n")

    with _timed(f"Predicted {len(held_out.series)} held-out inputs, and drew paths"):
        curve = jbgp.predict_curve(model, held_out.inputs)
        slack = np.maximum(2 * held_out.series.std(axis=1) / np.sqrt(_TRUE_RUNS), 1 / _TRUE_RUNS)
        _report("curves", held_out.series.mean(axis=1), curve, slack)
        paths = jbgp.emulate(model, held_out.inputs, seed, _PATHS_SHOWN)

    with _timed("Calibrated on 30 field outbreaks"):
        result = jbgp.calibrate(model, field.inputs, field.series, ["recovery"])
        print(result, f"The true rate of recovery is {_HIDDEN_RECOVERY}.", sep="\n")
    return _Findings(curve, np.asarray(paths.y[:, 0]), 1.0 * held_out.series[0], result)


def _draw_binary_paths(ax: Any, found: _Findings) -> None:
    """Give each path a row, with a mark on each day on which it is 1."""
    for place, (paths, colour) in enumerate([(found.simulated[:_PATHS_SHOWN], "black"), (found.emulated, "C0")]):
        rows, days = np.nonzero(paths)
        ax.plot(days, rows + place * (_PATHS_SHOWN + 1), "s", color=colour, markersize=5)
    middle = (_PATHS_SHOWN - 1) / 2
    ax.set_yticks([middle, middle + _PATHS_SHOWN + 1], ["simulator", "emulator"], rotation=90, va="center")
    ax.set_xlim(-1, found.emulated.shape[1])


def _draw_count_paths(ax: Any, found: _Findings) -> None:
    """Give each path a line."""
    simulated = ax.plot(found.simulated[:_PATHS_SHOWN].T, color="black", linewidth=0.8)
    emulated = ax.plot(found.emulated.T, color="C0", linewidth=0.8)
    ax.legend([emulated[0], simulated[0]], ["emulator", "simulator"], frameon=False, fontsize="small")
    ax.set_ylabel("count")


def epidemic(seed: int) -> Drawing:
    """Emulate an outbreak and recover its hidden rate of recovery: from a threshold, and then from its counts."""
    counts = _simulate(seed)
    print(f"1. On each day, are over {_MANY_ILL} people ill?\n")
    of_threshold = _analyse(seed, *(runs.thresholded() for runs in counts))
    print("2. On each day, how many people are ill?\n")
    of_counts = _analyse(seed, *counts)
    rows = [
        (f"Over {_MANY_ILL} ill", of_threshold, _draw_binary_paths),
        ("The number ill", of_counts, _draw_count_paths),
    ]

    def draw(figure: Any) -> None:
        figure.set_size_inches(12, 6)
        for (left, middle, right), (title, found, draw_paths) in zip(figure.subplots(2, 3), rows, strict=True):
            plots.over_time(found.curve, truth=found.simulated.mean(axis=0), ax=left)
            left.set(title=f"{title}, at a held-out input", xlabel="day")
            draw_paths(middle, found)
            middle.set(title="Single runs at that input", xlabel="day")
            plots.calibration(found.calibration, truth=_HIDDEN_RECOVERY, ax=right).set_title("A hidden parameter")

    return draw


def paper(seed: int) -> Drawing:
    """Run the paper's first study, by its own method."""
    study = gp_study(seed)
    with _timed("Fitted 200 series of 20 steps"):
        model = jbgp.fit(study.X, study.Y, ar_order=1)
    print(model.summary(), end="\n\n")
    with _timed("Sampled"):
        posterior = jbgp.sample_posterior(model, seed + 1)
        print(posterior)
    with _timed("Predicted 100 held-out inputs"):
        prediction = jbgp.predict(model, study.X_test, study.Y_test, posterior=posterior)
        _report("p", study.p_test, prediction, slack=0.0)

    def draw(figure: Any) -> None:
        figure.set_size_inches(10, 3.4)
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        row = int(np.argmin(np.abs(prediction.mean.mean(axis=1) - 0.5)))
        plots.over_time(prediction, row, truth=study.p_test[row], ax=left).set_title("A held-out input")
        plots.coefficients(model, ax=right).set_title("The mean's coefficients")

    return draw
