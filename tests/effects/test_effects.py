"""An effect that jbgp does not know, which depends on the step and the past, works with no change elsewhere."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from naive import Naive, nudged
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from support import X_NEW

import jbgp
from jbgp._base.pytree import pytree
from jbgp._effects.interface import Effect, Start, VaryingBasis
from jbgp._effects.lag_modes import LagModes
from jbgp._effects.omitted import Omitted
from jbgp._effects.parameters import Parameter
from jbgp._fitting import runs
from jbgp._kernels.process import Leftover, Process
from jbgp._record import options

HELD = {"theta": np.array([0.2, 0.5]), "persistent_variance": 0.4, "persistent_theta": np.array([0.1, 0.3])}
HISTORY = np.random.default_rng(0).integers(0, 2, (4, 10)).astype(float)


def waves(xp, x, step, lag, frequency):
    """Three features, of inputs in [0, 1]."""
    parts = xp.sin(frequency * step + 3 * x[..., 0]), lag * xp.cos(5 * x[..., 1]), (lag - 0.5) * xp.cos(step)
    return xp.stack(xp.broadcast_arrays(*parts), axis=-1)


@pytree
class SwingBasis(VaryingBasis):
    variance: float
    frequency: float

    rank, anchors = 3, np.zeros((1, 2))

    def features(self, cells):
        inputs, steps = cells.inputs[:, None] + 0.5, cells.steps[:, None, None]
        return self.variance**0.5 * waves(jnp, inputs, steps, cells.past[..., 0], self.frequency)

    def omitted_variance(self, inputs, steps, past):
        return jnp.zeros((len(inputs), 1, 1))

    def omitted(self, inputs, steps):
        nothing = Process(jnp.zeros(()), jnp.ones(2), jbgp.PowerExponential(), None)
        return Omitted.lasting(Leftover(nothing, inputs, jnp.zeros((len(inputs), 0)), jnp.zeros(len(inputs))))

    def stored(self):
        return dataclasses.asdict(self)

    def with_float32_forms(self):
        return self


class Swing(Effect):
    description = "a swing"
    parameters = Parameter("swing_variance"), Parameter("swing_frequency", scaled_by="swing_variance")

    def check_steps(self, steps):
        pass

    def start(self, residuals):
        return Start(np.inf, lambda _: {"swing_variance": 1.0, "swing_frequency": 0.6}, residuals)

    def choose_anchors(self, values, sites, rank, anywhere):
        return SwingBasis.anchors

    def left_out(self, values, sites, anchors):
        return 0.0

    def build(self, values, anchors):
        return SwingBasis(values["swing_variance"], values["swing_frequency"])

    def load(self, read):
        return SwingBasis(read("variance", ""), read("frequency", ""))


class NaiveSwing(Naive):
    def covariance(self, left, right):
        a, b = (waves(np, x, t, design[:, -1], self.parameters["swing_frequency"]) for x, t, design in (left, right))
        return super().covariance(left, right) + self.parameters["swing_variance"] * a @ b.T


@pytest.fixture(scope="module", autouse=True)
def listed():
    """The one line in the options, and in place of a public argument, the effect always on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(options.EFFECTS, "swing", Swing)
        patch.setattr(runs, "chosen_effects", lambda switches: options.chosen_effects(switches | {"swing": True}))
        yield


@pytest.fixture(scope="module")
def data():
    """With replicates, so that a site's cells have different pasts; and with missing cells."""
    generator = np.random.default_rng(0)
    X, Y = generator.random((20, 2)), np.zeros((20, 3, 9))
    for t in range(8):
        swing = waves(np, X[:, None], t, Y[..., t], 0.7) @ [1.5, -1.2, 1.0]
        Y[..., t + 1] = generator.random((20, 3)) < expit(swing + 0.5 * Y[..., t] + generator.normal())
    return X, np.where(generator.random(Y.shape) < 0.05, np.nan, Y)[..., 1:]


def fit_swing(data, **more):
    return jbgp.fit(*data, ar_order=1, persistent=True, box=(0, 1), **{"fixed": HELD} | more)


@pytest.fixture(scope="module")
def model(data):
    return fit_swing(data, method="laplace")


def assert_stationary(objective, values):
    """The objective is flat in what was estimated, though not in what was held."""
    slopes = [(name, abs(objective(up) - objective(down)) / 2e-4) for name, up, down in nudged(values, 1e-4)]
    free, held = ([slope for name, slope in slopes if (name in HELD) == wanted] for wanted in (False, True))
    assert np.max(free) < 5e-3 < 0.1 < np.max(held), slopes


def test_laplace_ends_at_the_maximum_of_the_naive_likelihood(data, model):
    best = model.parameters | {"coef": model.coef}
    assert_allclose(model.log_likelihood, NaiveSwing(*data, best).laplace(), atol=1e-5)
    assert_stationary(lambda values: NaiveSwing(*data, values).laplace(), best)


@pytest.mark.slow
def test_pql_ends_where_the_naive_reml_gradient_vanishes(data):
    model = fit_swing(data)
    here = NaiveSwing(*data, model.parameters)
    assert_allclose(model.coef, here.coef, atol=1e-5)
    assert_stationary(lambda values: here.reml(NaiveSwing(*data, values)), model.parameters)


def test_predictions_are_the_naive_ones_also_past_the_last_step(data, model):
    expected = NaiveSwing(*data, model.parameters | {"coef": model.coef}).predict(X_NEW, HISTORY)
    prediction = jbgp.predict(model, X_NEW, HISTORY)
    assert_allclose([prediction.mean, prediction.variance], expected, atol=3e-5)


def test_the_summary_and_the_saved_file_hold_it(model, tmp_path):
    assert "with a term that persists, with a swing" in repr(model.summary())
    assert list(model.summary().parameters["parameter"][-2:]) == ["swing_variance", "swing_frequency"]
    jbgp.save(model, tmp_path / "model")
    loaded = jbgp.load(tmp_path / "model")
    assert_allclose(jbgp.predict(loaded, X_NEW, HISTORY).mean, jbgp.predict(model, X_NEW, HISTORY).mean, rtol=1e-12)
    with pytest.raises(ValueError, match="swing=True"):
        jbgp.interpolate(model, X_NEW, np.full((20, 8), 0.5))


@pytest.mark.slow
def test_emulated_logits_have_the_naive_moments_given_their_past(data, model):
    """At the first step every past is 0. At a later one, paths are weighted back from having chosen their past."""
    here, paths = NaiveSwing(*data, model.parameters | {"coef": model.coef}), jbgp.emulate(model, X_NEW, 0, 40_000, 2)
    for lag in (0, 1):
        mean, covariance = here.latent(X_NEW, np.full((4, 2), lag))
        weights = (paths.y[..., 0] == lag) / np.abs(1 - lag - paths.p[..., 0])
        drawn = np.average(logit(paths.p[..., 1]), axis=0, weights=weights)
        spread = np.average((logit(paths.p[..., 1]) - drawn) ** 2, axis=0, weights=weights)
        assert_allclose(drawn, mean[1::2], atol=0.03)
        assert_allclose(spread, np.diag(covariance)[1::2], rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 16])
def test_the_sampler_agrees_with_importance_sampling(data, model, rank):
    model = fit_swing(data, method="laplace", fixed=model.parameters, rank=rank) if rank else model
    here = NaiveSwing(*data, model.parameters | {"coef": model.coef})
    values, vectors = np.linalg.eigh(here.S)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9]
    precision = np.eye(root.shape[1]) + root.T @ (here.w[:, None] * root)
    white = np.random.default_rng(0).normal(size=(40_000, len(precision)))
    draws = root.T @ here.alpha + white @ np.linalg.inv(np.linalg.cholesky(precision))
    eta = here.D @ here.coef + draws @ root.T
    log_weights = (here.y * eta - np.logaddexp(0, eta)).sum(1) - ((draws**2).sum(1) - (white**2).sum(1)) / 2
    expected = np.average(expit(eta), axis=0, weights=np.exp(log_weights - log_weights.max()))

    posterior = jbgp.sample_posterior(model, 0, sample_coef=False)
    complete = ~np.isnan(data[1]).any(axis=(1, 2))
    by_row = [[expected[(here.x == x).all(1) & (here.t == t)].mean() for t in range(8)] for x in data[0][complete]]
    assert_allclose(posterior.p.mean(axis=(0, 1))[complete], by_row, atol=0.015)


@pytest.mark.slow
def test_condition_differentiates_through_it(data, model):
    best = model.parameters | {"coef": model.coef}
    with jax.enable_x64():
        slope = jax.grad(lambda value: jbgp.condition(model, {"swing_frequency": value}).log_likelihood)(0.5)
    up, down = (NaiveSwing(*data, best | {"swing_frequency": 0.5 + step}).laplace() for step in (1e-5, -1e-5))
    assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("steps", [3, 9], ids=["fewer steps than draws", "more"])
def test_draws_of_what_an_effect_omits_are_the_sum_that_defines_them(steps):
    generator = np.random.default_rng(0)
    over_steps, scale, normals, variance = map(generator.random, [(steps, 5), (4, 5, 2), (5, 2, 6), 4])
    modes, lags = LagModes(np.array([[0.0], [1.0]]), np.array([0.8, 0.6])), np.arange(2.0).reshape(1, 1, 2, 1)
    leftover = Leftover(None, np.zeros((4, 1)), np.zeros((4, 0)), variance)
    over_lags = np.array([[0.8, 0.6], [0.8, -0.6]])
    expected = np.einsum("tb,sc,nbc,n,bcj->ntsj", over_steps, over_lags, scale, np.sqrt(variance), normals)
    with jax.enable_x64(True):
        omitted = Omitted(leftover, over_steps, lambda _, past: modes(past), scale)
        assert_allclose(omitted.one_by_one(normals, lags), expected)
