"""A user's program that uses everything that version 0.3.0 added. It must keep running, unedited, with these results.

Each part returns numbers by name, marked as in `program_0_2.py`. Whatever averages over a past that was not observed is
a Monte Carlo average here, even where its draws are fixed. Counts are given as shares of `LARGE`, so that one tolerance
suits them and probabilities.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from support import X_NEW, make_counts, make_population, make_wearing_data

import jbgp

INSIDE = X_NEW[:3]
LARGE = 25.0
EXPOSURE = np.linspace(1, 3, 6)[None]


def population():
    generator = np.random.default_rng(0)
    inputs = generator.random((60, 2))
    return inputs, make_population(generator, inputs)


def _history():
    return jbgp.fit_emulator(*make_wearing_data(), box=(0, 1))


def _counts():
    return jbgp.fit_emulator(*population(), box=(0, 1))


def _clustered():
    return jbgp.fit(*make_counts(size=4.0), 1, response="negative_binomial", method="laplace", initial=2)


SAVED = {"history": _history, "counts": _counts, "clustered": _clustered}


def fit_to_save(name):
    return SAVED[name]()


def everything_about(model):
    """Predictions after complete histories, which are exact, and curves, which are averages."""
    generator = np.random.default_rng(7)
    if model.steps == 20:
        history = (np.arange(20) // np.array([[2], [3], [4]])) % 2
        unit = 1.0
    else:
        history = make_population(generator, INSIDE, model.steps)
        unit = LARGE
    given = jbgp.predict(model, INSIDE, history)
    curve = jbgp.predict_curve(model, INSIDE)
    return {
        "≈given": [given.mean / unit, given.variance**0.5 / unit],
        "≈mean_score": jbgp.log_likelihood(model, INSIDE, history) / history.size / unit,
        "~curve": np.array([curve.mean, *curve.interval(0.5)]) / unit,
    }


def calibrated(result):
    return [result.estimate, result.stderr]


def whole_past():
    model = _history()
    controls, field = make_wearing_data(5, n=30, second=0.6)
    return {
        "~unseen": jbgp.predict(model, INSIDE).mean,
        "~paths": jbgp.emulate(model, INSIDE, 0, 8000).y.mean(axis=0),
        "~continued": jbgp.emulate(model, INSIDE, 0, 8000, history=field[:3, :8]).y.mean(axis=0),
        "~effects": jbgp.main_effects(model, num_values=3, num_samples=16)["probability"],
        "~memory": jbgp.memory_effect(model, INSIDE),
        "≈calibrated": calibrated(jbgp.calibrate(model, controls[:, 0], field, [1])),
        "converged": model.converged,
    }


def simulated_counts():
    model = _counts()
    generator = np.random.default_rng(8)
    controls = np.linspace(0.1, 0.9, 20)
    field = make_population(generator, np.column_stack([controls, np.full(20, 0.4)]))
    paths = jbgp.emulate(model, INSIDE, 0, 8000)
    with jax.enable_x64(True):
        slope = jax.grad(lambda x: jbgp.predict_curve(model, x[None]).mean.mean())(INSIDE[1])
    axes = jbgp.plots.over_time(jbgp.predict_curve(model, INSIDE), 1, ax=Figure().subplots())
    scores = jbgp.scores(field[:3], jbgp.predict(model, np.column_stack([controls[:3], [0.4] * 3]), field[:3]))
    return {
        "~above": jbgp.predict_curve(model, INSIDE, above=5).mean,
        "~paths": np.array([paths.y.mean(axis=0), paths.p.mean(axis=0), paths.y.std(axis=0)]) / LARGE,
        "~died_out": (paths.y[..., -1] == 0).mean(axis=0),
        "~unseen": jbgp.predict(model, INSIDE).mean / LARGE,
        "~slope": np.asarray(slope) / LARGE / 4,
        "~effects": jbgp.main_effects(model, num_values=3, num_samples=16)["mean"] / LARGE,
        "~plotted": axes.lines[0].get_ydata() / LARGE,
        "≈scores": np.array([scores["logarithmic"], scores["ranked_probability"]]) / LARGE,
        "≈calibrated": calibrated(jbgp.calibrate(model, controls, field, [1])),
        "converged": model.converged,
    }


def log_link():
    inputs, counts = make_counts()
    poisson = jbgp.fit(inputs, counts, 1, response="poisson", exposure=EXPOSURE)
    clustered = _clustered()
    given = jbgp.predict(poisson, INSIDE, counts[:3], exposure=EXPOSURE)
    return {
        "poisson": [*poisson.coef, poisson.variance, *poisson.stderr],
        "given": [given.mean, given.variance],
        "log_likelihood": jbgp.log_likelihood(poisson, INSIDE, counts[:3], exposure=EXPOSURE),
        "clustered": [*clustered.coef, clustered.dispersion, clustered.log_likelihood],
        "~rate": jbgp.predict_curve(poisson, INSIDE, exposure=1).mean / LARGE,
        "~sampled": jbgp.sample_posterior(clustered, 0).p.mean(axis=(0, 1))[:3] / LARGE,
    }


def limits_and_the_variational_method():
    generator = np.random.default_rng(9)
    inputs = generator.random((50, 2))
    capped = np.minimum(make_population(generator, inputs, 8), 9)
    model = jbgp.fit_emulator(inputs, capped, upper=9)
    lasting = jbgp.fit(*make_wearing_data(steps=8), 1, persistent=True, method="variational", fixed={"variance": 0})
    return {
        "largest": jbgp.emulate(model, INSIDE, 0).y.max(),
        "~capped": jbgp.predict_curve(model, INSIDE).mean / LARGE,
        "variational": [*lasting.coef, *lasting.stderr],
    }


PARTS = (whole_past, simulated_counts, log_link, limits_and_the_variational_method)
