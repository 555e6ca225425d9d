"""Simulated data, and running a script in a new process."""

import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
from naive import nudged, power_exponential
from scipy.special import expit

TESTS = Path(__file__).parent
X_NEW = np.array([[0.2, 0.7], [0.55, 0.4], [0.9, 0.15], [1.1, -0.1]])


def make_data(seed=0, n=40, steps=12, replicates=None, persistent=0.0, deviation=1.3, missing=0.0, memory=0.8):
    """Two inputs, one lag, a GP for each step and optionally one for all."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, 2))
    root = np.linalg.cholesky(power_exponential(X, X, [0.15, 0.4]) + 1e-9 * np.eye(n))
    level = -0.4 + X @ [1.0, -1.0] + persistent * np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1])
    Y = np.zeros((n, replicates or 1, steps + 1))
    for step in range(steps):
        logit = (level + deviation * root @ generator.normal(size=n))[:, None] + memory * Y[..., step]
        Y[..., step + 1] = generator.random(logit.shape) < expit(logit)
    Y = np.where(generator.random(Y.shape) < missing, np.nan, Y)[..., 1:]
    return X, Y if replicates else Y[:, 0]


def make_moving_data(seed=0, n=20, steps=10, replicates=3, second=None):
    """A wave whose phase and memory follow the first input, and whose level follows the `second`. A few are missing."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, 2))
    X[:, 1] = X[:, 1] if second is None else second
    Y, (phase, level) = np.zeros((n, replicates or 1, steps + 1)), X.T[..., None]
    for step in range(steps):
        logit = 2 * np.sin(0.6 * step + 2 * phase) + 3 * level - 2 + (5 * phase - 1.5) * Y[..., step]
        Y[..., step + 1] = generator.random(logit.shape) < expit(logit)
    Y = np.where(generator.random(Y.shape) < 0.02, np.nan, Y)[..., 1:]
    return X, Y if replicates else Y[:, 0]


def make_wearing_data(seed=0, n=60, steps=20, second=None):
    """A machine that starts at a rate that follows the inputs, and grows likelier to stop the longer it has run."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, 2))
    X[:, 1] = X[:, 1] if second is None else second
    Y, running = np.zeros((n, steps)), np.zeros(n)
    for step in range(steps):
        logit = np.where(running, 7 - 1.8 * running, X @ [1.0, 2.5] - 2.5)
        Y[:, step] = generator.random(n) < expit(logit)
        running = (running + 1) * Y[:, step]
    return X, Y


def make_series(generator, logit, deviation, memory):
    """Series along the last axis of `logit`, each with its own intercept."""
    logit, Y = logit + deviation * generator.normal(size=(*logit.shape[:-1], 1)), np.zeros(logit.shape)
    for step in range(Y.shape[-1]):
        Y[..., step] = generator.random(Y.shape[:-1]) < expit(logit[..., step] + memory * Y[..., step - 1])
    return Y


def slopes(objective, values, size=1e-4):
    """The largest absolute slope in each parameter, by central differences."""
    found = {}
    for name, up, down in nudged(values, size):
        found[name] = max(found.get(name, 0.0), abs(objective(up) - objective(down)) / (2 * size))
    return found


def error_covariance_at(model, history, directions):
    """That of sums of the logits at X_NEW."""
    import jax

    from jbgp._base.along_steps import shifted
    from jbgp._base.precision import run
    from jbgp._data.covariates import Points
    from jbgp._model import read_model
    from jbgp._prediction.emulator import Emulator
    from jbgp._prediction.error_covariance import error_covariance

    def whole(emulator, points, lags, directions):
        return sum(error_covariance(emulator, points, lags, directions, True))

    fitted = read_model(model)
    points = Points(fitted.training.scaling(X_NEW), np.zeros((len(X_NEW), 1, 0)))
    return run(jax.jit(whole), Emulator.of(fitted), points, shifted(history, 1)[:, :, None, None], directions)


def slow_but_first(*cases):
    """Parameters of a test, of which only the first runs without `--slow`."""
    import pytest  # Scripts import this module too, and need no pytest.

    return [cases[0], *(pytest.param(*(c if isinstance(c, tuple) else [c]), marks=pytest.mark.slow) for c in cases[1:])]


@contextlib.contextmanager
def compilations():
    """Give a list that gains an entry for each program that is compiled."""
    import jax

    compiled = []

    def listen(event, *_, **details):
        compiled.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def watch_programs(monkeypatch, watch):
    """Call `watch(function, arrays, settings)` before each program that a concrete call runs."""
    from jbgp._base.programs import Compiled

    call = Compiled.__call__

    def watched(program, *arrays, **settings):
        watch(program.function, arrays, settings)
        return call(program, *arrays, **settings)

    monkeypatch.setattr(Compiled, "__call__", watched)


def start_script(script, *arguments, **env):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(TESTS)} | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=300):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def run_script(script, *arguments, **env):
    return finish(start_script(script, *arguments, **env))


def make_population(generator, X, steps=14):
    """Births that slow down as a resource is used up, and deaths. Some of the runs die out."""
    size, used, C = np.full(len(X), 6), 0, []
    for _ in range(steps):
        births = generator.binomial(size, (0.3 + 0.5 * X[:, 0]) * np.exp(-used / 60))
        size, used = size + births - generator.binomial(size, 0.15 + 0.3 * X[:, 1]), used + births
        C.append(size)
    return np.transpose(C).astype(float)


def make_counts(seed=0, n=24, steps=6, size=np.inf, memory=0.3, level=0.8):
    """Two inputs, a GP for each step, and log(1 + y) as a lag. With a finite `size` they are negative binomial."""
    generator = np.random.default_rng(seed)
    X = generator.random((n, 2))
    root = np.linalg.cholesky(power_exponential(X, X, [0.3, 0.6]) + 1e-9 * np.eye(n))
    Y = np.zeros((n, steps + 1))
    for step in range(steps):
        mean = np.exp(level + X @ [1.0, -0.5] + 0.6 * root @ generator.normal(size=n) + memory * np.log1p(Y[:, step]))
        Y[:, step + 1] = generator.poisson(mean * (generator.gamma(size, 1 / size, n) if size < np.inf else 1))
    return X, Y[:, 1:]
