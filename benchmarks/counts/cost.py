"""How the cost of emulating counts grows with the runs, the steps and the size of the counts."""

import dataclasses

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from benchmarks.speed.worker import timed
from jbgp._base.padding import padded_by_zeros
from jbgp._base.precision import float64
from jbgp._base.threads import one_blas_thread
from jbgp._data.new_runs import new_training
from jbgp._model import read_model
from jbgp._search.bases import adapt_bases, weights_for_bases
from jbgp._search.starts import first_state
from jbgp._search.state import Search
from jbgp._search.stepper import Stepper
from jbgp._solvers.placement import Placement

_RANK = 128


def _populations(runs: int, steps: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Births and deaths about a level that is this `size`, at rates that the inputs and the weather set."""
    generator = np.random.default_rng(0)
    X = generator.random((runs, 3))
    counts = [np.full(runs, int(size / 2))]
    for _ in range(steps):
        rate = (0.3 + 0.4 * X[:, 0]) * np.exp(generator.normal(0, 0.2, runs) - counts[-1] / size * (0.5 + X[:, 2]))
        deaths = generator.binomial(counts[-1], 0.1 + 0.1 * X[:, 1])
        counts.append(counts[-1] + generator.poisson(rate * counts[-1]) - deaths)
    return X, np.transpose(counts[1:])


def _iteration(model: jbgp.Model, X: np.ndarray, counts: np.ndarray) -> Row:
    """The median time, and the working memory, of a first iteration on these runs at a fixed rank."""
    fitted = read_model(model)
    spec = dataclasses.replace(fitted.spec, steps=counts.shape[1])
    training = new_training(fitted.training, X, counts, None, None, append=False)
    training = training.with_cells(training.responses, spec.terms(training.names))
    with float64(), one_blas_thread():
        stepper = Stepper(training, training.design, Placement(), lambda: None)
        search = Search.of(stepper, spec)
        state = first_state(search, search.layout.point(search.guesses.values[0]))
        weights = padded_by_zeros(weights_for_bases(state.training, state.eta, state.eta_variance))
        anchors, _ = adapt_bases(
            state.anchors, search.family, state.values, stepper.locations, weights, search.budget, [_RANK]
        )
        stepper.use_spread(state.spread)
        arguments = spec, search.ridge, anchors, state.point, 0 * state.point, state.warm
        kernel, arrays, settings = stepper.prepare(*arguments)
        memory = kernel.new_jit().lower(*arrays, **settings).compile().memory_analysis()
        seconds = [timed(lambda: stepper.evaluate(*arguments))[0] for _ in range(4)]
    return {"seconds": float(np.median(seconds[1:])), "bytes": memory.temp_size_in_bytes + memory.output_size_in_bytes}


def tasks(settings: Settings) -> list[Row]:
    return [{"runs": settings.size(128), "steps": 30}]


def run(runs: int, steps: int) -> Row:
    found = {}
    for name, size in {"huge": 5e6, "small": 50.0}.items():
        X, counts = _populations(runs, steps, size)
        model = jbgp.fit_emulator(X, counts)
        jbgp.emulate(model, X[:30], 0)
        found[name] = _iteration(model, X, counts) | {
            "fit": timed(lambda X=X, counts=counts: jbgp.fit_emulator(X, counts))[0],
            "paths": timed(lambda model=model, X=X: jbgp.emulate(model, X[:30], 0))[0],
        }
    return found | {
        "more runs": _iteration(model, *_populations(10 * runs, steps, size)),
        "more steps": _iteration(model, *_populations(runs, 10 * steps, size)),
    }


def report(rows: list[Row]) -> dict[str, str]:
    (row,) = rows
    labels = {"more runs": "ten times the runs", "more steps": "ten times the steps", "huge": "counts in the millions"}
    table = [
        [label, *(f"{row[name][what] / row['small'][what]:.2f}" if what in row[name] else "" for what in row["small"])]
        for name, label in labels.items()
    ]
    return {"count-cost": markdown(["", "an iteration", "its memory", "a compiled fit", "1,000 paths"], table)}
