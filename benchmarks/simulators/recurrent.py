"""An ensemble of small recurrent networks, which can remember the whole past of a series.

Each is a GRU (Cho et al., 2014) that reads the inputs, two clocks and the last response. It is trained on four fifths
of the runs, and stopped where it best predicts the other fifth. The scaling of the inputs and the weight decay
are the best of a few that were tried on the stored runs, and are the same for every simulator.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.simulators.rivals import lags_of

_MEMBERS = 5
_UNITS = 16
_EPOCHS = 600
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 3e-4
_PATHS = 1000

Weights = dict[str, jax.Array]


def _first_weights(key: jax.Array, inputs: int) -> Weights:
    """Draw the weights of one network. The last row of each matrix is its bias."""
    width = inputs + 3 + _UNITS + 1
    shapes = {"gates": (width, 2 * _UNITS), "proposal": (width, _UNITS), "output": (_UNITS + 1, 1)}
    keys = jax.random.split(key, len(shapes))
    return {
        name: jax.random.uniform(own, shape, minval=-1, maxval=1) / _UNITS**0.5
        for own, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def _layer(matrix: jax.Array, *parts: jax.Array) -> jax.Array:
    return jnp.concatenate(parts, axis=-1) @ matrix[:-1] + matrix[-1]


def _advance(
    weights: Weights, hidden: jax.Array, X: jax.Array, clocks: jax.Array, lag: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Give one network's next hidden states, and its logits of a 1."""
    seen = jnp.column_stack([X, jnp.broadcast_to(clocks, (len(X), 2)), 2 * lag - 1])
    update, reset = jnp.split(jax.nn.sigmoid(_layer(weights["gates"], seen, hidden)), 2, axis=-1)
    hidden = update * hidden + (1 - update) * jnp.tanh(_layer(weights["proposal"], seen, reset * hidden))
    return hidden, _layer(weights["output"], hidden)[:, 0]


def _clocks(steps: int) -> np.ndarray:
    return np.column_stack([np.linspace(-1, 1, steps), 1 / np.arange(1, steps + 1)])


def _logits(weights: Weights, X: jax.Array, lags: jax.Array) -> jax.Array:
    """Run one network along observed series."""

    def step(hidden: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return _advance(weights, hidden, X, *now)

    return jax.lax.scan(step, jnp.zeros((len(X), _UNITS)), (_clocks(lags.shape[1]), lags.T))[1].T


@jax.jit
def _train(key: jax.Array, X: jax.Array, lags: jax.Array, Y: jax.Array, is_held_out: jax.Array) -> Weights:
    """Train one network by Adam, and keep the weights with the least loss on the runs that are held out."""
    optimiser = optax.chain(optax.add_decayed_weights(_WEIGHT_DECAY), optax.adam(_LEARNING_RATE))

    def losses(weights: Weights) -> tuple[jax.Array, jax.Array]:
        by_run = optax.sigmoid_binary_cross_entropy(_logits(weights, X, lags), Y).mean(axis=1)
        return by_run.mean(where=~is_held_out), by_run.mean(where=is_held_out)

    def epoch(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        weights, state, best, least = carry
        gradient, held_out = jax.grad(losses, has_aux=True)(weights)
        best = jax.tree.map(lambda new, old: jnp.where(held_out < least, new, old), weights, best)
        change, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, change), state, best, jnp.minimum(held_out, least)

    first = _first_weights(key, X.shape[1])
    return jax.lax.fori_loop(0, _EPOCHS, epoch, (first, optimiser.init(first), first, jnp.inf))[2]


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """The networks' weights along a first axis, with the scaling of the inputs and the response before step 1."""

    weights: Weights
    centre: np.ndarray
    spread: np.ndarray
    initial: int

    @classmethod
    def fit(cls, X: np.ndarray, Y: np.ndarray, initial: int) -> "Ensemble":
        centre = X.mean(axis=0)
        spread = 2 * np.ptp(X, axis=0)
        fold = np.random.default_rng(0).permutation(len(X)) % _MEMBERS
        members = [
            _train(jax.random.key(member), (X - centre) / spread, lags_of(Y, initial), Y, fold == member)
            for member in range(_MEMBERS)
        ]
        return cls(jax.tree.map(lambda *parts: jnp.stack(parts), *members), centre, spread, initial)

    def one_step(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Give the probability of a 1 in each cell of Y, (rows, replicates, steps), given the cells before it."""
        scaled = np.repeat((X - self.centre) / self.spread, Y.shape[1], axis=0)
        lags = lags_of(Y, self.initial).reshape(len(scaled), -1)
        logits = jax.vmap(_logits, (0, None, None))(self.weights, scaled, lags)
        return np.asarray(jax.nn.sigmoid(logits).mean(axis=0), float).reshape(Y.shape)

    def curve(self, X: np.ndarray, steps: int) -> np.ndarray:
        """Give P(y_t = 1), as the mean probability along simulated paths."""
        scaled = np.repeat((X - self.centre) / self.spread, _PATHS, axis=0)

        def step(carry: tuple[jax.Array, jax.Array], now: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
            hidden, lag = carry
            clocks, key = now
            hidden, logits = jax.vmap(_advance, (0, 0, None, None, None))(self.weights, hidden, scaled, clocks, lag)
            p = jax.nn.sigmoid(logits).mean(axis=0)
            return (hidden, jax.random.bernoulli(key, p).astype(p.dtype)), p.reshape(len(X), _PATHS).mean(axis=1)

        first = jnp.zeros((_MEMBERS, len(scaled), _UNITS)), jnp.full(len(scaled), float(self.initial))
        _, curve = jax.lax.scan(step, first, (_clocks(steps), jax.random.split(jax.random.key(0), steps)))
        return np.asarray(curve.T, float)
