"""The block sampler against NumPyro's NUTS on the same posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

import jbgp
from benchmarks import real_data
from benchmarks.peers import stacked
from benchmarks.speed.worker import timed
from jbgp._sampling.diagnostics import diagnose
from jbgp.simulators import gp_study

_KEYS = (1, 2)
_WARMUPS = (50, 100, 150)  # The last is jbgp's default.


def _nuts(model: jbgp.Model, X: np.ndarray, Y: np.ndarray, warmup: int, draws: int) -> list[tuple[float, np.ndarray]]:
    """Whitened by the prior's eigenvectors, and with compilation not timed.

    The four chains run in turn, which on a CPU is several times faster than vectorising them.
    """
    values, vectors = np.linalg.eigh(model.variance * np.exp(-(((X[:, None] - X) ** 2) / model.theta).sum(axis=-1)))
    root, mean = vectors * np.sqrt(np.maximum(values, 0)), (stacked(X, Y)[2] @ model.coef).reshape(Y.T.shape)

    def potential(white: jax.Array) -> jax.Array:
        logit = mean + white @ root.T
        return jnp.sum(white**2 / 2 + jnp.logaddexp(logit, 0.0) - Y.T * logit)

    start, step = hmc(potential, algo="NUTS")

    def chain(key: jax.Array) -> jax.Array:
        state = start(jnp.zeros(mean.shape), num_warmup=warmup, rng_key=key)
        white = jax.lax.scan(lambda s, _: ((new := step(s)), new.z), state, length=warmup + draws)[1][warmup:]
        return jax.nn.sigmoid(mean + white @ root.T)

    with jax.enable_x64(True):
        keys = [jax.random.split(jax.random.key(key), 4) for key in _KEYS]
        compiled = jax.jit(lambda keys: jax.lax.map(chain, keys)).lower(keys[0]).compile()
        return [timed(lambda four=four: np.asarray(compiled(four)).swapaxes(2, 3)) for four in keys]


def _score(runs: list[tuple[float, np.ndarray]]) -> dict[str, float]:
    """Means over the keys. The tail ESS is that of falling below the 5% or the 95% quantile, whichever is less."""
    rows = []
    for seconds, p in runs:
        ess, rhat = diagnose(p)
        tail = min(diagnose(1.0 * (p <= edge))[0].min() for edge in np.quantile(p, [0.05, 0.95], axis=(0, 1)))
        rows.append((seconds, ess.min(), tail, rhat.max()))
    return dict(zip(("seconds", "ess", "tail", "rhat"), np.mean(rows, axis=0).tolist(), strict=True))


def compare(n: int, draws: int, data: str | None = None) -> dict[str, Any]:
    """On the GP study or, given the data folder, on 30 days of rain. Only jbgp's time includes diagnostics."""
    if data is None:
        study = gp_study(0, n)
        X, Y = study.X, study.Y
    else:
        X, Y = real_data.read(data, "noaa_rain_1990")
        Y = Y[:, :30]
    model = jbgp.fit(X, Y, ar_order=1)

    def sample(key: int) -> np.ndarray:
        return jbgp.sample_posterior(model, key, num_draws=draws, num_warmup=_WARMUPS[-1]).p

    mean = sample(0).mean(axis=(0, 1))
    found = {"jbgp": _score([timed(lambda key=key: sample(key)) for key in _KEYS]) | {"warmup": _WARMUPS[-1]}}
    found["nuts"] = []
    for warmup in _WARMUPS:
        runs = _nuts(model, X, Y, warmup, draws)
        difference = float(np.abs(runs[0][1].mean(axis=(0, 1)) - mean).max())
        found["nuts"].append(_score(runs) | {"warmup": warmup, "largest_difference": difference})
    return found
