"""A user's program that calls every public function. It must keep running, unedited, with the same results.

Each part returns numbers by name. A name that starts with "~" is a Monte Carlo average, which a better sampler may
move by its own error; the rest are deterministic.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpyro.infer import MCMC
from support import X_NEW, make_data

import jbgp
from jbgp.sklearn import GPClassifier

X, Y = make_data()
HISTORY = Y[:4]
SAVED = {
    "persistent": {"persistent": True},
    "low-rank": {"persistent": True, "method": "laplace", "rank": 24, "nugget": 0.05},
    "orthogonal": {"orthogonal": True, "kernel": jbgp.Matern(1.5), "interaction_order": 1},
}


def fit_to_save(name):
    inputs, series = make_data(1, n=26, steps=6, replicates=3, persistent=1.5, missing=0.03)
    return jbgp.fit(pd.DataFrame(inputs, columns=["dose", "heat"]), series, ar_order=1, **SAVED[name])


def estimates(model):
    found = {name: getattr(model, name) for name in ("coef", "stderr", "conditional_stderr", "coef_covariance")}
    return found | model.parameters | {"criteria": [model.log_likelihood, model.aic, model.bic]}


def everything_about(model):
    given, free = jbgp.predict(model, X_NEW, HISTORY), jbgp.predict(model, X_NEW, steps=8)
    return estimates(model) | {
        "given": [given.mean, given.variance, *given.interval(0.9)],
        "free": [free.mean, free.variance, free.quantile(0.3)],
        "log_likelihood": jbgp.log_likelihood(model, X_NEW, HISTORY),
    }


def fitting():
    model = jbgp.fit(X, Y, 1)
    summary = model.summary(0.9)
    with tempfile.TemporaryDirectory() as folder:
        jbgp.save(model, Path(folder) / "model")
        loaded = jbgp.load(Path(folder) / "model")
    return everything_about(loaded) | {
        "summary": [*summary.to_frame()["lower"], *summary.parameters["upper"]],
        "laplace": jbgp.fit(X, Y, 1, method="laplace", kernel=jbgp.PowerExponential(2.0)).coef,
        "conditioned": jbgp.condition(model, {"variance": 2.0}, X[::-1], Y).coef,
        "gradient": jax.jit(jax.grad(lambda x: jbgp.log_likelihood(model, x, HISTORY[0])))(X_NEW[0]),
        "frame": jbgp.predict(model, X_NEW, HISTORY).to_frame().to_numpy(),
        "interpolated": jbgp.interpolate(model, X[:4], jbgp.predict(model, X, Y).mean, HISTORY).mean,
        "logit_normal": jbgp.logit_normal([-1.0, 2.0], [0.5, 9.0]).variance,
    }


def sampling():
    model = jbgp.fit(X, Y, 1)
    posterior = jbgp.sample_posterior(model, 0)
    mcmc = MCMC(jbgp.MetropolisWithinGibbs(model), num_warmup=100, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    paths = jbgp.emulate(model, X_NEW, 0, 8000)
    return {
        "~p": posterior.p.mean(axis=(0, 1))[:4],
        "~numpyro": mcmc.get_samples()["p"].mean(axis=0)[:4],
        "~predicted": jbgp.predict(model, X_NEW, posterior=posterior.thin(2)).mean,
        "~paths": [paths.p.mean(axis=0), paths.y.mean(axis=0)],
        "~check": jbgp.predictive_check(model, 0)["expected"][:2],
        "shapes": [*posterior.p.shape, *posterior.coef.shape, *paths.median_p.shape, *paths.median_y.shape],
    }


def analysis():
    model = jbgp.fit(X, Y, 1)
    p, sobol = jbgp.predict(model, X, Y).mean, jbgp.sobol_indices(model, 0)
    final, dropped = jbgp.backward_eliminate(model, keep=["x0", "lag1"], level=1e-6)
    return {
        "wald": jbgp.wald_test(model, ["x0", "x1"]),
        "dropped": jbgp.drop_terms(model, "x1").coef,
        "eliminated": [*final.coef, *dropped["p"]],
        "lags": jbgp.compare_lags(model, (1,))["aic"],
        "scores": [*jbgp.scores(Y, p).values(), jbgp.rmspe(p, p[::-1])],
        "validated": jbgp.cross_validate(model, 0, 3).scores["brier"],
        "effects": jbgp.main_effects(model, num_values=5)["probability"],
        "~sobol": [sobol["first_order"], sobol["total"]],
        "memory": jbgp.memory_effect(model, X_NEW),
        "next": jbgp.next_inputs(model, 3, box=[(0, 1), (0, 0.5)]),
        "classifier": GPClassifier().fit(X, Y[:, 0]).predict_proba(X_NEW),
    }


def calibration_and_plots():
    model = jbgp.fit(X, Y, 1)
    near = np.abs(X[:, 0] - 0.5) < 0.25
    result = jbgp.calibrate(model, X[near, 1], Y[near], [0])
    prediction, plots = jbgp.predict(model, X, Y), jbgp.plots
    drawn = {
        "over_input": lambda ax: plots.over_input(model, 1, ax=ax),
        "over_time": lambda ax: plots.over_time(prediction, 2, ax=ax),
        "density": lambda ax: plots.density(prediction, 2, 3, ax=ax),
        "coefficients": lambda ax: plots.coefficients(model, ax=ax),
        "reliability": lambda ax: plots.reliability(Y, prediction.mean, ax=ax),
        "main_effects": lambda ax: plots.main_effects(model, ax=ax),
        "calibration": lambda ax: plots.calibration(result, ax=ax),
    }
    found = {name: max(draw(Figure().subplots()).lines, key=_length).get_xydata()[::3] for name, draw in drawn.items()}
    return found | {
        "trace": len(plots.trace(jbgp.sample_posterior(model, 0), ax=Figure().subplots()).lines),
        "calibrated": [result.estimate, result.stderr, *result.interval(), result.summary()["upper"]],
    }


def _length(line):
    return len(line.get_xdata())


def data_and_designs():
    table = pd.DataFrame({"unit": ["s2", "s10", "s2", "s1"], "time": [3, 1, 1, 4], "dose": [2, 10, 2, 1], "y": 1})
    inputs, series = jbgp.from_long(table)
    controls = [[np.sqrt(low * high) for low, high in jbgp.simulators.ADHESION_RANGES.values()]]
    return {
        "long": np.c_[inputs.index, inputs, np.nan_to_num(series, nan=-1)],
        "maximin": jbgp.design.maximin_latin_hypercube(0, 6, [(0, 1), (10, 20)]),
        "orthogonal": jbgp.design.orthogonal_latin_hypercube(0, 9, 3),
        "gp_study": jbgp.simulators.gp_study(0, 8, 3, 2).p_test,
        "friedman_study": jbgp.simulators.friedman_study(0, 8, 3, 2).p_test,
        "~adhesion": jbgp.simulators.cell_adhesion(0, controls, 2000, 10).mean(),
    }


PARTS = (fitting, sampling, analysis, calibration_and_plots, data_and_designs)
