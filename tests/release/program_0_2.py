"""A user's program that uses everything that version 0.2.0 added. It must keep running, unedited, with these results.

Each part returns numbers by name. The first character of a name says how closely a later release must match them.

- "~" marks a Monte Carlo average, which a better sampler may move by its own error.
- "≈" marks a probability from a fit that is defined only roughly: its search has a loose tolerance, and the features
  of an evolving surface or the nodes of a Bayes average depend on the path that the search took.
- The rest are deterministic.
"""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from support import X_NEW, make_data, make_moving_data, make_series

import jbgp
from jbgp.sklearn import GPClassifier

NO_Z = {"variance": 0}
HEAT = np.linspace(-1, 1, 10)[None]
NEW_PANEL = {"arm": ["c", "a", "b", "c"], "dose": X_NEW[:, 0]}
NEW_COVARIATES = {"heat": HEAT, "age": X_NEW[:, 1:]}


def oscillator(inputs, generator, steps=40):
    """Whether a kicked, damped spring is seen above its rest through a noisy gauge."""
    period, damping, noise = (np.array([6.0, 0.0, 0.2]) + inputs * [8.0, 0.03, 0.4]).T
    state = np.full(len(inputs), -1 + 0j)
    series = np.zeros((len(inputs), steps))
    for step in range(steps):
        kick = 0.05j * generator.normal(size=len(inputs))
        state = state * np.exp(2j * np.pi / period - damping) + kick
        series[:, step] = state.real + noise * generator.normal(size=len(inputs)) > 0
    return series


def falling_series():
    """Series that start at 1, and stay at 0 once they are there."""
    generator = np.random.default_rng(2)
    inputs = generator.random((40, 2))
    stays_up = generator.random((40, 4, 10)) < expit(1 + 2 * inputs[:, :1, None] - 0.1 * np.arange(10))
    return inputs, np.cumprod(stays_up, axis=-1) * 1.0


def panel():
    """Series with a category, two covariates and an intercept each."""
    generator = np.random.default_rng(3)
    inputs = pd.DataFrame({"arm": pd.Categorical(list("abc") * 20), "dose": generator.random(60)})
    age = generator.random((60, 1))
    level = np.tile([0.0, -1.0, 0.7], 20) + inputs["dose"].to_numpy() - 1
    series = make_series(generator, level[:, None] + age - 0.8 * HEAT, 1.0, 0.6)
    return inputs, series, {"heat": HEAT, "age": age}


def _evolving():
    return jbgp.fit(*make_moving_data(), ar_order=1, evolving=True, box=(0, 1))


def _absorbing():
    return jbgp.fit(*falling_series(), evolving=True, initial=1, absorbing=0, fixed=NO_Z)


def _bayes():
    inputs, series = make_data(1, n=26, steps=6, replicates=3, persistent=1.5)
    return jbgp.fit(inputs, series, 1, persistent=True, method="bayes", prior_scales={"variance": 2.0})


def _panel():
    inputs, series, covariates = panel()
    options = {"series_effect": True, "initial": "unknown", "method": "laplace", "fixed": NO_Z}
    return jbgp.fit(inputs, series, 1, covariates=covariates, **options)


SAVED = {"evolving": _evolving, "absorbing": _absorbing, "bayes": _bayes, "panel": _panel}


def fit_to_save(name):
    return SAVED[name]()


def everything_about(model):
    """Probabilities, which mean the same however a fit has shared the surface between its terms."""
    is_panel = "arm" in model.input_names
    inputs = NEW_PANEL if is_panel else X_NEW
    covariates = NEW_COVARIATES if is_panel else None
    history = (np.arange(model.steps) < np.array([[0], [2], [3], [5]])) * 1.0
    given = jbgp.predict(model, inputs, history, covariates=covariates)
    curve = jbgp.predict_curve(model, inputs, covariates=covariates)
    mean_score = jbgp.log_likelihood(model, inputs, history, covariates=covariates) / history.size
    return {
        "≈given": [given.mean, *given.interval(0.5)],
        "≈curve": [curve.mean, *curve.interval(0.5)],
        "≈mean_score": mean_score,
    }


def estimates(model):
    return {"coef": model.coef, "stderr": model.stderr, "criteria": [model.log_likelihood, model.aic, model.bic]}


def evolving_surface():
    model = _evolving()
    history = make_moving_data()[1][:4, 0, :5]
    paths = jbgp.emulate(model, X_NEW, 0, 8000, history=history)
    posterior = jbgp.sample_posterior(model, 0)
    return {
        "≈forecast": jbgp.predict_curve(model, X_NEW, 13).mean,
        "≈memory": jbgp.memory_effect(model, X_NEW),
        "≈effects": jbgp.main_effects(model, num_values=3, num_samples=16)["probability"],
        "~continued": paths.y.mean(axis=0),
        "~sampled": jbgp.predict_curve(model, X_NEW, posterior=posterior).mean,
        "converged": model.converged,
    }


def oscillating_surface():
    generator = np.random.default_rng(4)
    inputs = generator.random((120, 3))
    model = jbgp.fit(inputs, oscillator(inputs, generator), ar_order=1, evolving=True)
    new = generator.random((12, 3))
    truth = oscillator(np.repeat(new, 500, axis=0), generator).reshape(12, 500, -1).mean(axis=1)
    curve = jbgp.predict_curve(model, new).mean
    return {"≈curve": curve[:4], "≈error": jbgp.rmspe(truth, curve), "converged": model.converged}


def starts_and_ends():
    inputs, series = falling_series()
    falling = jbgp.fit(inputs, series, initial=1, absorbing=0, fixed=NO_Z)
    from_one = jbgp.fit(*make_data(), 1, initial=1)
    mid_stream = jbgp.fit(*make_data(), 1, initial="unknown")
    return estimates(falling) | {
        "survival": jbgp.predict_curve(falling, X_NEW).mean,
        "log_likelihood": jbgp.log_likelihood(falling, inputs, series),
        "~paths": jbgp.emulate(falling, X_NEW, 0, 8000).y.mean(axis=0),
        "from_one": [*from_one.coef, *jbgp.predict(from_one, X_NEW).mean[0]],
        "mid_stream": [*mid_stream.coef, *jbgp.predict(mid_stream, X_NEW).mean[0]],
    }


def series_covariates_and_categories():
    inputs, series, covariates = panel()
    model = _panel()
    common = {"heat": HEAT, "age": 0.5}
    with_z = jbgp.fit(inputs, series, 1, covariates=covariates, fixed={"variance": 0.3, "theta": {"arm": 2, "dose": 1}})
    axes = jbgp.plots.over_input(model, "arm", covariates=common, ax=Figure().subplots())
    return estimates(model) | {
        "series_variance": model.series_variance,
        "wald": jbgp.wald_test(model, "arm"),
        "effects": jbgp.main_effects(model, num_values=3, num_samples=16, covariates=common)["probability"],
        "memory": jbgp.memory_effect(model, NEW_PANEL, covariates=NEW_COVARIATES),
        "plotted": axes.lines[0].get_xydata(),
        "with_z": jbgp.predict(with_z, NEW_PANEL, covariates=NEW_COVARIATES).mean,
        "design": jbgp.design.maximin_latin_hypercube(0, 6, {"arm": list("abc"), "dose": (0, 1)})[:, 1].astype(float),
    }


def refitting():
    inputs, series = make_data()
    more_inputs, more_series = make_data(3, n=8)
    other_series = make_data(5)[1]
    model = jbgp.fit(inputs, series, 1)
    grown = jbgp.refit(model, more_inputs, more_series, append=True)
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(lambda Y: jbgp.refit(model, Y=Y).coef))(np.stack([series, other_series]))
    return estimates(grown) | {
        "parameters": [grown.variance, *grown.theta],
        "batch": np.asarray(batch),
        "conditioned": jbgp.condition(model, X=more_inputs, Y=more_series, append=True).coef,
    }


def bayes_and_aimed_runs():
    model = _bayes()
    controls = np.linspace(0.05, 0.95, 20)
    field = np.random.default_rng(6).random((20, 5, 6)) < expit(-0.1 - controls[:, None, None])
    inputs, series = make_data(1, persistent=1.5)
    held = {"variance": 0, "persistent_variance": 1.0, "persistent_theta": 0.3}
    emulator = jbgp.fit(inputs, series[:, :6], 1, persistent=True, fixed=held)
    result = jbgp.calibrate(emulator, controls, field, [0], bounds=(0.15, 0.7))
    candidates = np.array([[first, second] for first in (0.0, 0.4, 1.0) for second in (0.1, 0.5, 0.9)])
    return {
        "≈refitted": jbgp.predict(jbgp.refit(model), X_NEW).mean,
        "≈classifier": GPClassifier(method="bayes").fit(inputs, series[:, 0]).predict_proba(X_NEW),
        "calibrated": [result.estimate, result.stderr, result.emulator_share],
        "aimed": jbgp.next_inputs(emulator, 3, candidates=candidates, calibration=result),
    }


def long_tables():
    table = pd.DataFrame(
        {
            "unit": list("bbaaa"),
            "time": ["2024-03-15", "2024-03-01", "2024-03-01", "2024-03-09", "2024-03-15"],
            "dose": [2.0, 2.0, 1.0, 1.0, 1.0],
            "heat": [9.0, 8.0, 5.0, 6.0, 7.0],
            "y": [1, 0, 0, 1, 1],
        }
    )
    grid = {"start": "2024-02-23", "every": "7 days"}
    inputs, series, covariates, labels = jbgp.from_long(table, covariates=["heat"], return_labels=True, **grid)
    return {
        "table": np.nan_to_num(np.c_[inputs, series, covariates["heat"]], nan=-1),
        "labelled": [label is not None for label in labels["time"]],
    }


PARTS = (
    evolving_surface,
    oscillating_surface,
    starts_and_ends,
    series_covariates_and_categories,
    refitting,
    bayes_and_aimed_runs,
    long_tables,
)
