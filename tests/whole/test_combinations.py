"""Every pair of option values that may be combined is fitted, and a few such fits go through every use of a model."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import make_series

import jbgp

STEPS, HIDDEN, UPPER = 8, 0.6, 12
CHOICES = {
    "response": ["binary", "count", "poisson", "negative_binomial"],
    "start": [{}, {"initial": 1}, {"initial": "unknown"}, {"absorbing": 1}],
    "surface": [{}, {"persistent": True}, {"evolving": True}, {"memory": "history"}],
    "method": ["pql", "laplace", "bayes", "variational"],
    "use": ["update", "explain", "check"],
    "of_counts": [None, "exposure", "upper"],
    "kernel": [{}, {"kernel": jbgp.PowerExponential(1.5)}, {"kernel": jbgp.Matern(2.5)}],
    "fixed": [{}, {"fixed": {"variance": 0}}, {"fixed": {"theta": {"hidden": np.inf}}}],
    "orthogonal": [{}, {"orthogonal": True}],
    "rank": [{}, {"rank": 24}],
    "series_effect": [{}, {"series_effect": True}],
    "nugget": [{}, {"nugget": "estimate"}],
    "replicates": [1, 3],
    "missing": [0.0, 0.1],
    "covariate": [False, True],
    "category": [False, True],
}
# Each case has one digit for each of the choices.
CASES = [
    "0033001011011011",
    "0121202011110100",
    "0210102201001011",
    "0302000100111101",
    "1020120110000110",
    "1103102200101101",
    "1113021210011100",
    "1203120001000000",
    "1330222211100011",
    "2000211000010001",
    "2011000200000000",
    "2132110111011010",
    "2222011200101111",
    "2313202101001010",
    "3012212010100010",
    "3130012210011100",
    "3201210110010110",
    "3323211000000011",
    "3331101101011101",
]
USED_IN_EVERY_WAY = ["0210102201001011", "1203120001000000", "2011000200000000", "2132110111011010", "3323211000000011"]


def is_refused(pair):
    """Whether two choices cannot go together. The last test of this file shows that fit names those."""
    response, of_counts = pair.get("response"), pair.get("of_counts")
    if "response" in pair and of_counts:
        return response not in (["count"] if of_counts == "upper" else ["poisson", "negative_binomial"])
    if response == "count" or of_counts == "upper":
        return pair.get("method") in ("laplace", "bayes")
    return pair == {"start": {"initial": "unknown"}, "surface": {"memory": "history"}}


def chosen(case):
    return {name: values[int(digit)] for (name, values), digit in zip(CHOICES.items(), case, strict=True)}


def test_the_cases_cover_every_pair():
    for names in itertools.combinations(CHOICES, 2):
        covered = [{name: chosen(case)[name] for name in names} for case in CASES]
        for values in itertools.product(*(CHOICES[name] for name in names)):
            pair = dict(zip(names, values, strict=True))
            assert (pair in covered) != is_refused(pair), pair


@pytest.mark.parametrize("name", ["response", "start", "surface", "method", "use"])
def test_each_main_choice_is_used_in_every_way(name):
    used = [chosen(case)[name] for case in USED_IN_EVERY_WAY]
    assert [value for value in CHOICES[name] if value not in used] == []


def options_of(choice):
    options = {"response": choice["response"], "method": choice["method"]}
    for value in choice.values():
        options |= value if isinstance(value, dict) else {}
    if "absorbing" in options and choice["response"] != "binary":
        options |= {"absorbing": 0, "initial": 3}
    return options | ({"upper": UPPER} if choice["of_counts"] == "upper" else {})


def counts_from(generator, eta, options):
    """Counts whose mean rises with the last one."""
    eta = eta + 0.3 * options.get("series_effect", 0) * generator.normal(size=(*eta.shape[:2], 1))
    if options["response"] == "negative_binomial":
        eta = eta + np.log(generator.gamma(8, 1 / 8, eta.shape))
    initial = options.get("initial", 0)
    counts = [np.full(eta.shape[:2], 3 if initial == "unknown" else initial)]
    for step in range(STEPS):
        drawn = generator.poisson(np.exp(eta[..., step]) * (1 + counts[-1]) ** 0.3)
        is_alive = (counts[-1] > 0) | ("absorbing" not in options)
        counts.append(np.minimum(drawn, options.get("upper", np.inf)) * is_alive)
    return np.stack(counts[1:], axis=-1)


def simulate(generator, hidden, choice):
    """X, Y and the keywords that go with them, from a simulator that has only what the options allow for."""
    options = options_of(choice)
    X, steps = pd.DataFrame({"known": generator.random(len(hidden)), "hidden": hidden}), np.arange(STEPS)
    known, keywords = X[["known"]].to_numpy(), {}
    eta = 4 * (hidden[:, None] - 0.5) + known + 0.0 * steps
    if choice["surface"]:
        eta += np.sin(6 * known + 0.5 * steps * ("persistent" not in options))
    if options.get("fixed") != {"variance": 0}:
        eta += np.cos(7 * known + steps**2)
    if choice["covariate"]:
        keywords["covariates"] = {"dose": generator.normal(size=eta.shape)}
        eta += 0.5 * keywords["covariates"]["dose"]
    if choice["category"]:
        X["arm"] = pd.Categorical(np.resize(["a", "b", "c"], len(X)))
        eta += 0.7 * (X[["arm"]] == "b").to_numpy()
    eta = np.stack([eta] * choice["replicates"], 1)

    if choice["response"] == "binary":
        eta -= 2.0 if "absorbing" in options else 1.0
        Y = make_series(generator, eta, options.get("series_effect", 0) * 0.8, 0.8)
        Y = np.maximum.accumulate(Y, axis=2) if "absorbing" in options else Y
    else:
        exposure = np.ones((len(X), 1))
        if choice["of_counts"] == "exposure":
            exposure = keywords["exposure"] = generator.uniform(0.7, 1.4, (len(X), 1))
        Y = counts_from(generator, 0.8 + 0.3 * eta + np.log(exposure)[:, None], options)
    return X, np.where(generator.random(Y.shape) < choice["missing"], np.nan, Y), keywords


def saved_and_loaded(value, path):
    jbgp.save(value, path)
    return jbgp.load(path)


def at_one_value(keywords):
    """The same keywords for calls that choose their own inputs."""
    return {name: {"dose": 0.0} if name == "covariates" else 1.0 for name in keywords}


def update(model, X_new, Y_new, keywords):
    """Runs at the hidden value make those very runs likelier."""
    more = jbgp.refit(model, X_new, Y_new, append=True, **keywords)
    conditioned = jbgp.condition(model, X=X_new, Y=Y_new, append=True, **keywords)
    before = jbgp.log_likelihood(model, X_new, Y_new, **keywords)
    assert more.converged and conditioned.converged
    assert jbgp.log_likelihood(more, X_new, Y_new, **keywords) > before
    assert jbgp.log_likelihood(conditioned, X_new, Y_new, **keywords) > before


def explain(model, X_new, Y_new, keywords):
    """The hidden input raises the response, and a gradient in it agrees with a difference."""
    effects = jbgp.main_effects(model, num_values=3, num_samples=8, **at_one_value(keywords)).to_frame()
    assert np.all(np.diff(effects.query("input == 'hidden'").iloc[:, -1]) > 0)
    assert 0.1 < jbgp.sobol_indices(model, 0, num_samples=64, **at_one_value(keywords))["total"][1] < 1.2

    def log_likelihood(hidden):
        columns = dict(X_new) | {"hidden": hidden * np.ones(len(X_new))}
        return jbgp.log_likelihood(model, columns, Y_new, **keywords)

    with jax.enable_x64(True):
        slope = jax.grad(log_likelihood)(0.3)
    assert_allclose(slope, (log_likelihood(0.3001) - log_likelihood(0.2999)) / 0.0002, rtol=0.01)


def check(model, X_new, Y_new, keywords):
    """A model that has all that its simulator has passes its checks, and its next runs lie in its box."""
    assert np.median(jbgp.predictive_check(model, 0, num_draws=200)["p"]) > 0.05
    validation = jbgp.cross_validate(model, 0, folds=2).scores
    assert np.all(validation["converged"]) and np.all(validation["logarithmic"] < 0)
    numbers = jbgp.next_inputs(model, 2, **at_one_value(keywords))[:, :2].astype(float)
    assert np.all((numbers >= 0) & (numbers <= 1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.RankWarning")
@pytest.mark.parametrize("case", CASES)
def test_options_combine(tmp_path, case):
    generator, choice = np.random.default_rng(0), chosen(case)
    options = options_of(choice)
    has_few_events = options.get("absorbing") == 1 and choice["replicates"] == 1
    runs = 192 if has_few_events else 48
    X, Y, keywords = simulate(generator, generator.random(runs), choice)
    model = jbgp.fit(X, Y, ar_order=1, box=(0, 1), **keywords, **options)
    loaded = saved_and_loaded(model, tmp_path / "model")
    assert model.converged and repr(loaded.summary()) == repr(model.summary())
    if case not in USED_IN_EVERY_WAY:
        return

    posterior = jbgp.sample_posterior(model, 0, sample_coef=True)
    assert posterior.mixed and posterior.p.shape == (4, 500, runs, STEPS)
    draws = saved_and_loaded(posterior, tmp_path / "posterior")
    X_field, Y_field, of_field = simulate(generator, np.full(32, HIDDEN), choice)
    X_new, Y_new, keywords = simulate(generator, np.full(6, HIDDEN), choice)
    gaussian = jbgp.predict(model, X_new, **keywords)
    assert_array_equal(jbgp.predict(loaded, X_new, **keywords).mean, gaussian.mean)
    curve = jbgp.predict_curve(loaded, X_new, **keywords)
    assert_allclose(curve.mean, gaussian.mean, atol=1e-9)
    # With an unknown start the first step has no data, so its error is large. `predict` takes the start to be
    # independent of that error, and a count's few draws cannot measure its long tail.
    later = slice(int(options.get("initial") == "unknown"), None)
    assert np.all(curve.variance > 0) and np.all((curve.variance < 1.05 * gaussian.variance)[:, later])

    # The exact posterior is skewed, so its Gaussian approximation is close but not equal.
    sampled = jbgp.predict(loaded, X_new, posterior=draws, **keywords)
    paths = jbgp.emulate(loaded, X_new, 0, num_draws=2000, **keywords)
    if choice["response"] == "binary":
        sampling_error = 0.025
        path_error = 0.01
        compared = slice(None)
    else:
        # Counts use 64 of a posterior's draws. Their fixed paths, and 2,000 random ones, are each about 2% of a run's
        # standard deviation out.
        sampling_error = 3 * np.sqrt(curve.variance / 64).mean()
        path_error = 0.03 * paths.y.std(axis=0).mean()
        compared = later
    assert np.abs(sampled.mean - gaussian.mean).mean() < sampling_error
    assert_allclose(sampled.variance[:, compared].mean(), gaussian.variance[:, compared].mean(), rtol=0.15)
    assert np.abs(paths.p.mean(axis=0) - curve.mean).mean() < path_error

    result = jbgp.calibrate(loaded, X_field.drop(columns="hidden"), Y_field, ["hidden"], starts=2, **of_field)
    assert abs(result.estimate[0] - HIDDEN) < 3.5 * result.stderr[0] < 0.5
    use = {"update": update, "explain": explain, "check": check}[choice["use"]]
    use(loaded, X_new, Y_new, keywords)


@pytest.mark.parametrize(
    ("steps", "options", "names"),
    [
        (1, {"persistent": True}, "persistent=True .* T=1"),
        (1, {"evolving": True, "method": "bayes"}, "evolving=True .* T=1"),
        (1, {"series_effect": True}, "series_effect=True .* T=1"),
        (4, {"trials": 2, "absorbing": 1}, "trials .* absorbing"),
        (4, {"prior_scales": {"variance": 2}, "persistent": True}, "prior_scales .* method='pql'"),
        (4, {"fixed": {"step_theta": 2}, "persistent": True}, "fixed has 'step_theta'"),
        (4, {"fixed": {"lag_theta": 2}, "evolving": True, "ar_order": 1, "absorbing": 1}, "fixed has 'lag_theta'"),
        (4, {"memory": "history", "initial": "unknown"}, "memory='history' .* initial='unknown'"),
        (4, {"response": "count", "method": "bayes"}, "method='bayes' .* response='count'"),
        (4, {"response": "count", "exposure": 2.0}, "exposure .* response='count'"),
        (4, {"response": "poisson", "upper": 5}, "upper .* response='poisson'"),
    ],
)
def test_a_combination_that_cannot_work_is_refused_by_name(data, steps, options, names):
    with pytest.raises(ValueError, match=names):
        jbgp.fit(data[0], np.maximum.accumulate(data[1][:, :steps], axis=1), **options)
