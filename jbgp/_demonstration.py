"""The two jobs of `python -m jbgp`. Each prints what it finds, and gives a function that draws it on two axes."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

import jbgp
from jbgp import plots
from jbgp.design import maximin_latin_hypercube
from jbgp.simulators import gp_study

Drawing = Callable[[Any, Any], None]

_BOX = {"contact": (0.4, 1.0), "recovery": (0.1, 0.3)}
_HIDDEN_RECOVERY = 0.17
_TRUE_RUNS = 2000


@contextlib.contextmanager
def _timed(label: str) -> Iterator[None]:
    """Print how long a block took."""
    start = time.perf_counter()
    yield
    print(f"{label} in {time.perf_counter() - start:.1f} s, compilation included.\n", flush=True)


def _report(what: str, truth: Float[np.ndarray, "rows T"], prediction: jbgp.Prediction, runs: float = np.inf) -> None:
    """Print the error and the coverage.

    A truth that is the mean of so many `runs` is allowed its own sampling error.
    """
    lower, upper = prediction.interval(0.95)
    slack = np.maximum(2 * np.sqrt(truth * (1 - truth) / runs), 1 / runs)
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


def _outbreak(
    generator: np.random.Generator, contact: Float[np.ndarray, " n"], recovery: Float[np.ndarray, " n"] | float
) -> Bool[np.ndarray, "n 30"]:
    """Mark the days of such outbreaks on which over 20 are ill."""
    return outbreak_counts(generator, contact, recovery)[0] > 20


def epidemic(seed: int) -> Drawing:
    """Emulate an outbreak, and recover its hidden rate of recovery from field data."""
    generator = np.random.default_rng(seed)
    X, held_out = (
        dict(zip(_BOX, maximin_latin_hypercube(key, runs, list(_BOX.values())).T, strict=True))
        for key, runs in ((seed, 150), (seed + 1, 20))
    )
    with _timed("Fitted 150 outbreaks of 30 days"):
        model = jbgp.fit_emulator(X, _outbreak(generator, **X), box=_BOX)
    print(model.summary(), end="\n\n")

    middle = {name: np.r_[np.mean(_BOX[name]), values] for name, values in held_out.items()}
    runs = _outbreak(generator, **{name: values.repeat(_TRUE_RUNS) for name, values in middle.items()})
    truth = runs.reshape(-1, _TRUE_RUNS, model.steps).mean(axis=1)
    with _timed(f"Predicted {len(truth)} held-out inputs"):
        curve = jbgp.predict_curve(model, middle)
        _report("curves", truth, curve, _TRUE_RUNS)

    contact = generator.uniform(*_BOX["contact"], 30)
    with _timed("Calibrated on 30 field outbreaks"):
        result = jbgp.calibrate(
            model, {"contact": contact}, _outbreak(generator, contact, _HIDDEN_RECOVERY), ["recovery"]
        )
        print(result, f"The true rate of recovery is {_HIDDEN_RECOVERY}.", sep="\n")

    def draw(left: Any, right: Any) -> None:
        plots.over_time(curve, truth=truth[0], ax=left).set(title="Over 20 ill, at a held-out input", xlabel="day")
        plots.calibration(result, truth=_HIDDEN_RECOVERY, ax=right).set_title("A hidden parameter")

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
        _report("p", study.p_test, prediction)

    def draw(left: Any, right: Any) -> None:
        row = int(np.argmin(np.abs(prediction.mean.mean(axis=1) - 0.5)))
        plots.over_time(prediction, row, truth=study.p_test[row], ax=left).set_title("A held-out input")
        plots.coefficients(model, ax=right).set_title("The mean's coefficients")

    return draw
