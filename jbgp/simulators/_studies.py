"""The two simulation studies of Sung et al., section 5."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jbgp._base.arguments import numpy_generator, size
from jbgp._base.pytree import pytree, read_only
from jbgp._base.types import Seed

_COEF = np.array([0.5, -3.0, 2.0, -2.0, 1.0, 0.5, 0.8])
_THETA = np.array([0.5, 1.0, 1.5, 2.0, 2.5])
_EXACT_UP_TO = 2500
_WAVES = 4000


@pytree
class Study:
    """Simulated data with the truth behind it.

    Attributes:
        X: Training inputs (n, 5), uniform on the unit box.
        Y: Training series (n, steps).
        X_test: Held-out inputs (n_test, 5).
        Y_test: Held-out series (n_test, steps).
        p_test: The true probability of each held-out response, given the responses before it.
    """

    X: Float[np.ndarray, "n 5"]
    Y: Float[np.ndarray, "n T"]
    X_test: Float[np.ndarray, "rows 5"]
    Y_test: Float[np.ndarray, "rows T"]
    p_test: Float[np.ndarray, "rows T"]


_BYTES_PER_CELL = 48
Surface = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


def _simulate(key: Seed, n: int, steps: int, n_test: int, surface: Surface, memory: float) -> Study:
    """Draw inputs and series on a surface of logits, with this coefficient for the lag, and split off the test rows."""
    generator = numpy_generator(key)
    rows = size("n", n, _BYTES_PER_CELL) + size("n_test", n_test, _BYTES_PER_CELL)
    steps = size("steps", steps, _BYTES_PER_CELL * rows + 8 * _WAVES)
    inputs = generator.random((rows, 5))
    logit = surface(inputs, steps, generator)
    p, y = np.zeros((2, len(inputs), steps))
    for step in range(steps):
        p[:, step] = expit(logit[:, step] + (memory * y[:, step - 1] if step else 0.0))
        y[:, step] = generator.random(len(inputs)) < p[:, step]
    return read_only(Study(X=inputs[:n], Y=y[:n], X_test=inputs[n:], Y_test=y[n:], p_test=p[n:]))


def _gp_surface(inputs: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
    """Draw the linear mean plus a new GP at each step."""
    scaled = inputs / np.sqrt(_THETA)
    if len(inputs) <= _EXACT_UP_TO:
        correlation = np.exp(-sum(np.subtract.outer(column, column) ** 2 for column in scaled.T))
        root = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(inputs)))
        draws = root @ generator.normal(size=(len(inputs), steps))
    else:
        frequencies = generator.normal(0, 2**0.5, (5, _WAVES))
        phases = generator.uniform(0, 2 * np.pi, _WAVES)
        amplitudes = generator.normal(0, (2 / _WAVES) ** 0.5, (_WAVES, steps))
        parts = np.array_split(scaled, len(inputs) // 1000)
        draws = np.concatenate([np.cos(part @ frequencies + phases) @ amplitudes for part in parts])
    return (_COEF[0] + inputs @ _COEF[1:6])[:, None] + draws


def _friedman_surface(inputs: np.ndarray, steps: int, _: np.random.Generator) -> np.ndarray:
    """Give Friedman's function, rescaled to logits, at every step."""
    a, b, c, d, e = inputs.T
    logit = (10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e) / 3 - 5
    return np.repeat(logit[:, None], steps, axis=1)


def gp_study(key: Seed, n: int = 200, steps: int = 20, n_test: int = 100) -> Study:
    """Draw from the model itself, as in the paper's section 5.1.

    The coefficients are (0.5, −3, 2, −2, 1, 0.5) and 0.8 for the lag; σ² is 1, θ is (0.5, 1, 1.5, 2, 2.5)
    and the power is 2. Above 2,500 inputs the GP is drawn from 4,000 random Fourier features.

    Args:
        key: A JAX key or an integer seed.
        n: The number of training inputs.
        steps: The length of each series.
        n_test: The number of held-out inputs.
    """
    return _simulate(key, n, steps, n_test, _gp_surface, _COEF[-1])


def friedman_study(key: Seed, n: int = 200, steps: int = 20, n_test: int = 100) -> Study:
    """Draw from a Friedman surface that is the same at every step, with a lag coefficient of 1.

    This is the paper's section 5.2. The arguments are those of `gp_study`.
    """
    return _simulate(key, n, steps, n_test, _friedman_surface, 1.0)
