"""`method="bayes"` beside NUTS on the whole model, in which the covariance parameters are sampled with the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy.special import expit

import jbgp

_RUNS = 20
_NEW = 10
_STEPS = 4
_REPLICATES = 4


def _correlation(X: np.ndarray, strengths: jax.Array) -> jax.Array:
    return jnp.exp(-((X[:, None] - X) ** 2) @ strengths) + 1e-8 * jnp.eye(len(X))


def _model(X: np.ndarray, counts: np.ndarray) -> None:
    """The priors are the documented ones. The rows of X past those of `counts` are new inputs."""
    flat = distributions.ImproperUniform(distributions.constraints.real, (), (3,))
    coef = numpyro.sample("coef", flat)
    strengths = jnp.exp(numpyro.sample("logs", flat))
    ratio = strengths / np.array([1.5, 10 / 2**1.5, 10 / 2**1.5])
    pull = np.array([1.0, 2.0, 2.0])
    numpyro.factor("prior", -jnp.sum(jnp.log1p(ratio) ** 2 / 2 + pull * jnp.log1p(1 / ratio)))
    normals = numpyro.sample("normals", distributions.Normal().expand([len(X), _STEPS]))
    Z = jnp.sqrt(strengths[0]) * jnp.linalg.cholesky(_correlation(X, strengths[1:])) @ normals
    logit = numpyro.deterministic("logit", (coef[0] + X @ coef[1:])[:, None] + Z)
    numpyro.sample("counts", distributions.Binomial(_REPLICATES, logits=logit[:_RUNS]), obs=counts)


def beside_nuts(seed: int, draws: int) -> dict[str, float]:
    """Give a Bayes model's errors in NUTS's standard deviations, the ratios of theirs, and its intervals' mass."""
    generator = np.random.default_rng(seed)
    X = generator.random((_RUNS + _NEW, 2))
    with jax.enable_x64(True):
        Z = np.linalg.cholesky(_correlation(X, np.array([4.0, 1.0]))) @ generator.normal(size=(len(X), _STEPS))
        counts = generator.binomial(_REPLICATES, expit((X @ [1.0, -1.0])[:, None] + Z)[:_RUNS])
        mcmc = MCMC(NUTS(_model, target_accept_prob=0.9), num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(seed), X, counts)
        p = expit(np.asarray(mcmc.get_samples()["logit"])[:, _RUNS:])
        coef = np.asarray(mcmc.get_samples()["coef"])

    model = jbgp.fit(X[:_RUNS], counts, trials=_REPLICATES, method="bayes", box=(0, 1))
    prediction = jbgp.predict(model, X[_RUNS:])
    lower, upper = prediction.interval()
    return {
        "mean": np.sqrt(np.mean((prediction.mean - p.mean(axis=0)) ** 2 / p.var(axis=0))),
        "deviation": np.mean(prediction.variance**0.5 / p.std(axis=0)),
        "mass": np.mean((lower <= p) & (p <= upper)),
        "coef": np.sqrt(np.mean((model.coef - coef.mean(axis=0)) ** 2 / coef.var(axis=0))),
        "stderr": np.mean(model.stderr / coef.std(axis=0)),
    }
