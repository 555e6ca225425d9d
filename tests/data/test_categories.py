"""Categorical inputs."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from naive import Naive, power_exponential
from numpy.testing import assert_allclose, assert_array_equal
from support import make_series, slopes

import jbgp
from jbgp._base.precision import run
from jbgp._kernels.process import Process

LEVELS = ["none", "low", "high"]
GENERATOR = np.random.default_rng(0)
CODES = np.c_[np.arange(30) % 3, GENERATOR.random(30)]
LOGIT = np.array([0, 1.5, -0.5])[np.arange(30) % 3, None] + 1.5 * np.sin(
    4 * CODES[:, 1:] + 0.7 * CODES[:, :1] + GENERATOR.uniform(0, 6, 10)
)
Y = make_series(GENERATOR, LOGIT - 0.5, 0.0, 0.5)
ARM = np.array(LEVELS)[np.arange(30) % 3]
X = pd.DataFrame({"arm": pd.Categorical(ARM, ["unused", *LEVELS]), "x": CODES[:, 1]})
NEW = {"x": [0.2, 0.5, 0.8], "arm": ["high", "none", "high"]}


def correlation(A, B, theta):
    return power_exponential(A[:, 1:], B[:, 1:], theta[1:]) * np.exp(-1.0 * (A[:, :1] != B[:, 0]) / theta[0])


def naive(values):
    return Naive(CODES, Y, values, correlation=correlation, regressors=lambda x: [x[0] == 1, x[0] == 2, x[1]])


@pytest.fixture(scope="module")
def model():
    return jbgp.fit(X, Y, ar_order=1, method="laplace")


def test_the_fit_is_the_naive_one_with_contrasts_and_one_theta(model):
    best = model.parameters | {"coef": model.coef}
    assert model.coef_names == ("intercept", "arm[low]", "arm[high]", "x", "lag1")
    assert_allclose(model.log_likelihood, naive(best).laplace(), atol=1e-5)
    assert max(slopes(lambda values: naive(values).laplace(), best).values()) < 5e-3 and model.theta[0] < 100
    expected = naive(best).predict(np.c_[[2, 0, 2], NEW["x"]], Y[:3])
    assert_allclose(jbgp.predict(model, NEW, Y[:3]).mean, expected[0], atol=2e-5)


@pytest.mark.parametrize(
    "new",
    [
        pd.DataFrame(NEW),
        pd.DataFrame(NEW).astype({"arm": "category"}),
        pl.DataFrame(NEW).cast({"arm": pl.Enum(["high", "other", "none"])}),
        list(zip(NEW["arm"], NEW["x"], strict=True)),
    ],
)
def test_levels_are_matched_by_label(model, new):
    assert_array_equal(jbgp.predict(model, new, Y[:3]).mean, jbgp.predict(model, NEW, Y[:3]).mean)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(LEVELS[::-1])])
def test_neither_the_library_nor_the_order_of_levels_matters(model, kind, tmp_path):
    other = jbgp.fit(pl.DataFrame({"arm": ARM, "x": CODES[:, 1]}).cast({"arm": kind}), Y, ar_order=1, method="laplace")
    jbgp.save(other, tmp_path / "model")
    loaded = jbgp.load(tmp_path / "model")
    assert loaded.coef_names[1:3] == ("arm[low]", "arm[none]")
    assert_allclose(jbgp.predict(loaded, NEW, Y[:3]).mean, jbgp.predict(model, NEW, Y[:3]).mean, atol=1e-3)


def test_stray_spaces_make_no_new_level_and_a_blank_is_missing(model):
    typed = pd.Categorical([*ARM[:-1], " high "], [*LEVELS, " high "])
    assert_array_equal(jbgp.fit(X.assign(arm=typed), Y, ar_order=1, method="laplace").coef, model.coef)
    with pytest.raises(ValueError, match=r"'arm'.* row 29"):
        jbgp.fit(X.assign(arm=pd.Categorical([*ARM[:-1], " "])), Y)


def test_categories_that_are_numbers_stay_numbers_with_a_warning():
    frame = pd.DataFrame({"arm": pd.Categorical(CODES[:, 0]), "x": CODES[:, 1]})
    with pytest.warns(jbgp.JbgpWarning, match=r"'arm'.* its labels are numbers \(0, 1, 2\).* one slope"):
        model = jbgp.fit(frame, Y, ar_order=1, method="laplace")
    assert model.coef_names == ("intercept", "arm", "x", "lag1")
    assert_array_equal(jbgp.fit(frame.astype(float), Y, ar_order=1, method="laplace").coef, model.coef)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jbgp.predict(m, NEW | {"arm": ["low", "unused", "low"]}), "column 'arm' has the level 'unused'"),
        (lambda m: jbgp.predict(m, CODES[:1]), "column 'arm' has the level 0"),
        (lambda m: jbgp.predict(m, NEW | {"arm": ["low", None, "low"]}), "'arm'.* row 1"),
        (lambda m: jax.jit(lambda x: jbgp.predict(m, x).mean)(CODES), "Pass a dict"),
        (lambda m: jbgp.fit(X.assign(arm=ARM), Y), r"'arm'.*astype\('category'\).*pl\.Categorical"),
        (lambda m: jbgp.fit(X[::3], Y[::3]), "'arm'.* constant at 'none'"),
        (lambda m: jbgp.calibrate(m, CODES[:, 1], Y, ["arm"]), "category 'arm'"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model)


def test_the_orthogonal_kernel_is_orthogonal_to_each_level_and_to_the_numbers():
    nodes, weights = np.polynomial.legendre.leggauss(30)
    points = np.c_[np.repeat([-0.5, 0, 0.5], 30), np.tile(nodes / 2, 3)]
    terms = np.c_[np.eye(3).repeat(30, axis=0), points[:, 1]] * np.tile(weights, 3)[:, None]
    process = Process(np.ones(()), np.array([0.4, 0.1]), jbgp.PowerExponential(), "linear", (3, 0))
    covariance = run(jax.jit(Process.covariance), process, points, points)
    assert np.abs(covariance @ terms).max() < 1e-10 and np.diag(covariance).min() > 0.1


def test_a_category_is_tested_and_dropped_whole(model):
    assert jbgp.wald_test(model, "arm") == jbgp.wald_test(model, ["arm[low]", "arm[high]"])
    assert jbgp.wald_test(model, "arm").p_value < 1e-3
    assert jbgp.drop_terms(model, "arm").coef_names == ("intercept", "x", "lag1")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jbgp.IdentifiabilityWarning")
def test_the_analyses_range_over_its_levels(model):
    effects, grid = jbgp.main_effects(model), np.linspace(*np.sort(CODES[:, 1])[[0, -1]], 129)[:-1] + 1 / 256
    by_level = [jbgp.predict(model, {"arm": level, "x": grid}).mean for level in LEVELS]
    assert effects["value"][:3].tolist() == LEVELS and effects["input"].tolist().count("arm") == 3
    assert effects.to_frame("polars")["value"][0] == "none"
    assert_allclose(effects["probability"][:3], np.mean(by_level, axis=(1, 2)), atol=2e-3)
    share = np.mean(by_level, axis=(1, 2)).var() / np.mean(by_level, axis=2).var()
    assert_allclose(jbgp.sobol_indices(model, 0)["first_order"][0], share, atol=0.02)
    chosen = jbgp.next_inputs(model, 6)
    assert 1 < len(set(chosen[:, 0]) & set(LEVELS)) == len(set(chosen[:, 0])) and jbgp.predict(
        model, chosen
    ).mean.shape == (6, 10)
    assert [label.get_text() for label in jbgp.plots.over_input(model, "arm").get_xticklabels()] == LEVELS
    assert [text.get_text() for text in jbgp.plots.main_effects(model).texts] == LEVELS
    wide = jbgp.backward_eliminate(jbgp.fit(X, Y, ar_order=1, interaction_order=1, fixed=model.parameters))
    assert "arm:lag1" in wide.dropped["term"] and "arm[low]" in wide.model.coef_names
    result = jbgp.calibrate(model, X[["arm"]], Y, ["x"])
    assert_allclose(result.losses[0], -jbgp.log_likelihood(model, X.assign(x=result.estimate[0]), Y), rtol=1e-6)


@pytest.mark.slow
def test_numbers_beside_labels_can_be_traced(model):
    def total(x):
        return jbgp.predict(model, NEW | {"x": x}, Y[:3]).mean.sum()

    x = np.array(NEW["x"])
    assert_allclose(jax.grad(total)(x).sum(), (total(x + 1e-5) - total(x - 1e-5)) / 2e-5, rtol=1e-3)


def test_designs_and_long_tables_keep_labels():
    design = jbgp.design.maximin_latin_hypercube(0, 12, {"x": (2, 3), "arm": LEVELS})
    assert sorted(design[:, 1]) == sorted(LEVELS * 4) and 2 < design[:, 0].min() < design[:, 0].max() < 3
    table = X.assign(unit=range(30)).merge(pd.DataFrame({"time": range(10)}), how="cross").assign(y=Y.ravel())
    pd.testing.assert_frame_equal(jbgp.from_long(table)[0], X)
    with pytest.raises(ValueError, match=r"astype\('category'\)"):
        jbgp.from_long(table.astype({"arm": str}))


def arrow_backed(frame):
    return pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "convert",
    [
        arrow_backed,
        pa.Table.from_pandas,
        lambda frame: pa.concat_tables([pa.Table.from_pandas(frame[:10]), pa.Table.from_pandas(frame[10:])]),
        lambda frame: {name: pa.array(column) for name, column in frame.items()},
        lambda frame: {name: column.array for name, column in arrow_backed(frame).items()},
        lambda frame: {name: pd.Index(column) for name, column in frame.items()},
        pd.DataFrame.to_xarray,
    ],
)
def test_every_container_keeps_the_declared_order(model, convert, ordered):
    frame = X.assign(arm=X["arm"].cat.as_ordered() if ordered else X["arm"])
    if convert is pd.DataFrame.to_xarray and frame.to_xarray()["arm"].dtype == object:
        pytest.skip("this xarray does not keep categories")
    found = jbgp.fit(convert(frame), Y, ar_order=1, method="laplace")
    assert found.coef_names == model.coef_names
    assert_array_equal(jbgp.predict(found, convert(frame)).mean, jbgp.predict(model, X).mean)


@pytest.mark.parametrize("convert", [arrow_backed, pa.Table.from_pandas])
def test_an_arrow_table_keeps_its_ordered_times_and_its_long_ids(convert):
    times = ["pre", "mid", "post"]
    ids = [2**60 + 1, 2**60 + 2]
    table = pd.DataFrame(
        {
            "unit": np.repeat(ids, 3),
            "time": pd.Categorical(times * 2, times, ordered=True),
            "x": np.repeat([1.5, 2.5], 3),
            "y": [0, 1, 1, 1, 0, 0],
        }
    )
    _, series, labels = jbgp.from_long(convert(table), return_labels=True)
    assert labels == {"unit": ids, "time": times}
    assert_array_equal(series, [[0, 1, 1], [1, 0, 0]])


@pytest.mark.parametrize("labs", [[101, 205, 310], ["101", "205", "310"]])
def test_numbered_levels_in_a_long_table_get_a_warning(labs):
    table = pd.DataFrame({"unit": [1, 2, 3], "time": 1, "lab": pd.Categorical(labs), "y": [0, 1, 1]})
    with pytest.warns(jbgp.JbgpWarning, match=r"'lab' is categorical.*'level 101'"):
        jbgp.from_long(table)


@pytest.mark.slow
@pytest.mark.parametrize("rare", ["a rare one", "zoo"])
def test_cross_validation_goes_on_past_a_rare_level_and_names_it(rare):
    frame = X.assign(arm=pd.Categorical([rare, *ARM[1:]]))
    model = jbgp.fit(frame, Y, fixed={"variance": 0})
    with pytest.warns(jbgp.JbgpWarning, match=f"holds every run at level '{rare}' of 'arm'"):
        found = jbgp.cross_validate(model, 0, folds=3)
    kept = (found.fold != found.fold[0]) | (np.arange(30) == 0)
    others = ~kept
    without = jbgp.fit(frame[kept][1:], Y[kept][1:], fixed={"variance": 0})
    assert_allclose(found.p[others], jbgp.predict(without, frame[others]).mean, atol=1e-6)


def test_a_level_without_responses_is_named():
    with pytest.raises(ValueError, match="No run has a usable response at level 'low' of 'arm'"):
        jbgp.fit(X, np.where((ARM == "low")[:, None], np.nan, Y))
